"""Interpolate fields to a finer grid so that their flux stays continuous across each layer.

A spline through a kink or a step has a flux that is far from the field's. So within two cells of
a layer the values solve ∇·(a∇φ) = f on the finer grid, where f is that of the coarser one. This is
the operator-dependent prolongation of multigrid methods.
"""

import math

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from bridge_numerics.discretise.grid.layer_search import diffusive_coefficients
from bridge_numerics.discretise.grid.transfer import transfer
from bridge_numerics.problem import Domain, Problem
from bridge_numerics.problem.layers.faces import face_conductances
from bridge_theory.models import FieldModel

# This fraction of each diagonal entry draws the values to the plain interpolant. It only fixes the
# constant in a patch that covers the whole box.
_PULL = 1e-10


def prolonged(problem: Problem, finer: Problem, values: np.ndarray) -> dict[int, np.ndarray]:
    """Each field that meets a layer, by its index, from `values` shaped (n, fields, *grid)."""
    domain, fine, model = problem.domain, finer.domain, problem.model
    assert domain is not None and fine is not None and isinstance(model, FieldModel)
    parents = np.ravel_multi_index(domain.cells_at(fine.mesh()), domain.shape).ravel()
    found = {}
    for index, fluxes in diffusive_coefficients(problem).items():
        coarse, averaged = zip(*(face_conductances(problem, *x) for x in fluxes), strict=True)
        own = values[:, index].reshape(len(values), -1).T
        plain = transfer(domain, fine)(values[:, index]).reshape(len(values), -1).T
        matrix = _stiffness(fine, [face_conductances(finer, *x)[0] for x in fluxes])
        density = _stiffness(domain, list(coarse)) @ own / domain.volumes.reshape(-1, 1)
        unmet = density[parents] * fine.volumes.reshape(-1, 1) - matrix @ plain
        patch = np.flatnonzero(_patch(model, domain, index, list(averaged)).ravel()[parents])
        block = matrix[patch][:, patch]
        pull = sparse.diags_array(_PULL * block.diagonal() + np.finfo(float).tiny)
        if len(patch):
            plain[patch] += splu(sparse.csc_array(block + pull)).solve(unmet[patch])
        found[index] = plain.T.reshape(len(values), *fine.shape)
    return found


def _stiffness(domain: Domain, conductances: list[np.ndarray]) -> sparse.csr_array:
    """−∇·(a∇) times the cells' volumes, with no flux through the walls."""
    size = math.prod(domain.shape)
    cells, matrix = np.arange(size).reshape(domain.shape), sparse.csr_array((size, size))
    for axis, faces in enumerate(conductances):
        volumes = (domain.volumes + np.roll(domain.volumes, -1, axis)) / 2
        if axis == 0:
            radii = domain.mesh()[0] + domain.spacing[0] / 2
            areas = float(domain.geometry.full_angle) * radii**domain.geometry.angles
            volumes = areas * np.prod(domain.spacing)
        weights = volumes * np.delete(faces, 0, axis) / domain.spacing[axis] ** 2
        np.moveaxis(weights, axis, 0)[-1] *= domain.periodic[axis]
        identity = sparse.eye_array(size, format="csr")
        difference = identity[np.roll(cells, -1, axis).ravel()] - identity
        matrix += difference.T @ sparse.diags_array(weights.ravel()) @ difference
    return sparse.csr_array(matrix)


def _patch(model: FieldModel, domain: Domain, index: int, averaged: list[np.ndarray]) -> np.ndarray:
    """The cells in which a cubic reaches across a layer, but for those beside a stated wall."""
    beside = np.zeros(domain.shape, bool)
    for axis, faces in enumerate(averaged):
        beside |= np.delete(faces, 0, axis) | np.delete(faces, -1, axis)
    modes = ["wrap" if periodic else "nearest" for periodic in domain.periodic]
    patch = ndimage.maximum_filter(beside, 3, mode=modes)
    for wall in model.walls:
        if wall.field == index:
            np.moveaxis(patch, wall.axis, 0)[-wall.side] = False
    return patch
