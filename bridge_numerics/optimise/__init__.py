"""The Hamiltonian bridge: the noise-free optimum of a controlled system."""
