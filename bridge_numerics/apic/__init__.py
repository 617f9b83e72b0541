"""Adjoint-based Path Integral Control."""
