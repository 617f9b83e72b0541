"""Faults planted in the derivation, which leave the solvers as they are."""

from functools import cache
from unittest import mock

import sympy as sp

from bridge_numerics.checks import derived
from bridge_theory.calculus.derivatives import substitute
from bridge_theory.hamilton import HamiltonEquations, hamilton_equations


def derivation_changed(**changes):
    """In this context, each named list of right sides passes through change(equations, list)."""

    class Changed(HamiltonEquations):
        def _right_sides(self, name):
            right = hamilton_equations(self.system.model, bool(self.reduction)).right_sides(name)
            return changes[name](self, right) if name in changes else right

    return mock.patch.object(derived, "hamilton_equations", cache(Changed))


def halved_drift():
    def halve(equations, rates):
        return [e - substitute(e, dict.fromkeys(equations.costates, sp.S.Zero)) / 2 for e in rates]

    return derivation_changed(state=halve)


def dropped_term():
    def drop(_, rates):
        return [e - e.as_ordered_terms()[0] for e in rates]

    return derivation_changed(costate=drop)
