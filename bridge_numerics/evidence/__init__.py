"""The checks that every bridge carries. They read a run's arrays, and none of a solver's work."""
