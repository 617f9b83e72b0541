"""Truncated Taylor series in several variables (Griewank and Walther's Taylor arithmetic).

A jet is an array whose first index counts the monomials, by rising degree, so that a slice of it is
a jet of lower order. A jet with one entry is a constant. Derivatives are exact but for round-off.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np


def count(variables: int, order: int) -> int:
    """How many coefficients a jet has."""
    return math.comb(variables + order, order)


@cache
def powers(variables: int, order: int) -> np.ndarray:
    """The exponents of each monomial, one to a row."""
    rows = [
        [chosen.count(variable) for variable in range(variables)]
        for degree in range(order + 1)
        for chosen in itertools.combinations_with_replacement(range(variables), degree)
    ]
    return np.array(rows, dtype=int).reshape(len(rows), variables)


def _positions(exponents: np.ndarray, order: int) -> np.ndarray:
    """Where each row of `exponents` stands among the monomials."""
    variables = exponents.shape[-1]
    radix = (order + 1) ** np.arange(variables)
    codes = powers(variables, order) @ radix
    rising = np.argsort(codes)
    return rising[np.searchsorted(codes[rising], exponents @ radix)]


@cache
def _pairs(variables: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors of each monomial, and where the pairs of each begin."""
    exponents = powers(variables, order)
    degrees = exponents.sum(axis=1)
    left, right = np.nonzero(degrees[:, None] + degrees <= order)
    target = _positions(exponents[left] + exponents[right], order)
    rising = np.argsort(target, kind="stable")
    return left[rising], right[rising], np.searchsorted(target[rising], np.arange(len(exponents)))


@cache
def _raised(variables: int, order: int, variable: int) -> tuple[np.ndarray, np.ndarray]:
    exponents = powers(variables, order) + np.eye(variables, dtype=int)[variable]
    return _positions(exponents, order + 1), exponents[:, variable].astype(float)


def work(variables: int, order: int) -> int:
    """How many multiplications a product takes."""
    return count(2 * variables, order)


def padded(jet: np.ndarray, size: int) -> np.ndarray:
    """A constant as a jet of `size` coefficients. Any other jet is left as it is."""
    if len(jet) == size:
        return jet
    return np.concatenate([jet, np.zeros((size - len(jet), *jet.shape[1:]))])


def total(terms: Sequence[np.ndarray]) -> np.ndarray:
    """The sum of jets."""
    size = max(map(len, terms))
    found = padded(terms[0], size)
    for term in terms[1:]:
        found = found + padded(term, size)
    return found


def product(first: np.ndarray, second: np.ndarray, variables: int, order: int) -> np.ndarray:
    """The product of two jets."""
    if len(first) == 1 or len(second) == 1:
        return first * second
    left, right, starts = _pairs(variables, order)
    return np.add.reduceat(first[left] * second[right], starts, axis=0)


def composed(
    derivatives: Sequence[np.ndarray], jet: np.ndarray, variables: int, order: int
) -> np.ndarray:
    """f(jet) by Horner's rule, from the `derivatives` of f at the jet's value."""
    rest = jet.copy()
    rest[0] = 0
    found = derivatives[-1] / math.factorial(len(derivatives) - 1)
    for k in reversed(range(len(derivatives) - 1)):
        found = product(found, rest, variables, order)
        found[:1] = derivatives[k] / math.factorial(k)
    return found


def derivative(jet: np.ndarray, variables: int, order: int, variable: int) -> np.ndarray:
    """A partial derivative to `order`, from a jet of the next order."""
    if len(jet) == 1:
        return np.zeros_like(jet)
    source, factors = _raised(variables, order, variable)
    return jet[source] * factors.reshape(-1, *[1] * (jet.ndim - 1))


def frozen(jet: np.ndarray, variables: int, order: int, held: Sequence[int]) -> np.ndarray:
    """The jet with the variables `held` at their values."""
    moving = powers(variables, order)[: len(jet), list(held)].any(axis=1)
    return np.where(moving.reshape(-1, *[1] * (jet.ndim - 1)), 0.0, jet)
