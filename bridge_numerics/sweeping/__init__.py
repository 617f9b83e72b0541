"""Solve one problem at many values of one or two keys."""
