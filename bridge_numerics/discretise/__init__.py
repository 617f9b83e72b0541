"""Discretisations. Each turns a problem into one controlled system, which is all solvers know."""
