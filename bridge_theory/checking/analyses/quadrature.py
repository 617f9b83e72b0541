"""Gauss's rule, and adaptive quadrature of many integrands at once."""

import functools
from collections.abc import Callable

import numpy as np

Rule = tuple[np.ndarray, np.ndarray]  # The places and the weights.

# Gauss points in a panel of an adaptive integral.
_POINTS = 12
# Lobatto's ends are moved in by this fraction of the panel, off a singularity that may stand there.
_INWARD = 1e-11
# A panel is accurate when its two rules agree to this fraction of the whole integral's modulus.
_CONVERGED = 1e-11
# Halvings of a panel, which pin a jump down to that fraction.
_MOST_HALVINGS = 45
# Values of the integrands in one round, and panels in all, which bound the memory and the time.
_MOST_VALUES, _MOST_PANELS = 500_000, 3000


@functools.cache
def legendre_rule(count: int) -> Rule:
    """Gauss's rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def lobatto_rule(count: int) -> Rule:
    """Lobatto's rule on [0, 1]. Unlike Gauss's, it sees a jump that is close to an end."""
    highest = np.polynomial.Legendre.basis(count - 1)
    nodes = np.array([-1, *highest.deriv().roots(), 1])
    places = np.clip((nodes + 1) / 2, _INWARD, 1 - _INWARD)
    return places, 1 / (count * (count - 1) * highest(nodes) ** 2)


def composite(edges: np.ndarray, rule: Rule) -> Rule:
    """A `rule` on [0, 1], in each panel between `edges`."""
    widths = np.diff(edges)[:, None]
    return (edges[:-1, None] + widths * rule[0]).ravel(), (widths * rule[1]).ravel()


def gauss_rule(edges: np.ndarray, count: int) -> Rule:
    """`count` Gauss points in each panel between `edges`."""
    return composite(edges, legendre_rule(count))


def integrated(
    integrand: Callable[[np.ndarray], np.ndarray], edges: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """The integrals of an array of the given `shape`, with NaN for any that does not converge.

    `integrand` takes places, and has them as the first index of its result.
    """
    rules = legendre_rule(_POINTS), lobatto_rule(_POINTS + 1)
    nodes = np.concatenate([places for places, _ in rules])
    lows, widths = edges[:-1], np.diff(edges)
    total, modulus, panels = np.zeros(shape, complex), np.zeros(shape), 0
    for _ in range(_MOST_HALVINGS):
        panels += len(lows)
        if panels > _MOST_PANELS or len(lows) * len(nodes) * total.size > _MOST_VALUES:
            break
        places = (lows + np.outer(nodes, widths)).ravel()
        values = np.broadcast_to(integrand(places), (len(places), *shape))
        values = values.reshape(len(nodes), len(lows), *shape) * widths.reshape(
            -1, *[1] * len(shape)
        )
        gauss = np.tensordot(rules[0][1], values[:_POINTS], 1)
        lobatto = np.tensordot(rules[1][1], values[_POINTS:], 1)
        sizes = np.tensordot(rules[0][1], abs(values[:_POINTS]), 1)
        is_open = abs(gauss - lobatto) > _CONVERGED * (modulus + sizes.sum(axis=0))
        is_split = is_open.reshape(len(lows), -1).any(axis=1)
        total += (gauss + 0 * lobatto)[~is_split].sum(axis=0)
        modulus += sizes[~is_split].sum(axis=0)
        if not is_split.any():
            return total
        halves = widths[is_split] / 2
        lows, widths = np.concatenate([lows[is_split], lows[is_split] + halves]), np.tile(halves, 2)
    return total * np.nan
