"""Figures and movies. They draw results, and solve nothing."""
