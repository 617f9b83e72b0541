"""Noisy problems: the laws that an ensemble obeys, and how far noise can move a mean."""
