"""The gallery's studies. Each module solves one problem, draws it, and computes a reference."""
