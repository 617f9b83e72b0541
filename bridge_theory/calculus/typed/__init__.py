"""Typed expressions: complex values, vectors and tensors, and their lowering to real components.

`nodes` states them, `building` makes them, and `lowering` turns them into the real operators.
"""
