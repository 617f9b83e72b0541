"""What a problem's walls demand of the state and of the costate, found numerically."""
