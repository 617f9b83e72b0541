"""How the physics bends the optimal paths of any problem."""
