"""A field on its grid, by finite volumes."""
