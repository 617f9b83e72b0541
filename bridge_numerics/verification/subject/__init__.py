"""What is judged: a trajectory, among the paths of its problem."""
