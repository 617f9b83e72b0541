"""The numerical layer: steer a model to its target, and check the result against theory."""
