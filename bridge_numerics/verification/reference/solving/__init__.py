"""The reference from our own optimiser, for a path that its residuals cannot decide."""
