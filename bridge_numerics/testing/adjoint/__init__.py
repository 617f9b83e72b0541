"""`check_adjoint`: a costate equation against the derived one, term by term and at the walls."""
