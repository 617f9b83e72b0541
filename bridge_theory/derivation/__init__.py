"""From a model to its optimality system."""
