"""`check_gradient`: the Taylor test, and the comparison with the stated problem."""
