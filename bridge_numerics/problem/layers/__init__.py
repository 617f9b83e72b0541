"""Coefficients that change within a cell: where they do, and the quadrature that resolves them."""
