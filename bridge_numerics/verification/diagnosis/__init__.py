"""Name the mistake that explains a wrong trajectory, or say nothing."""
