"""The optimum that lies nearest to a path, with a bound on its own error."""
