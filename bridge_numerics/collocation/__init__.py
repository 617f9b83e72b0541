"""Small control problems, by Radau collocation and IPOPT. Nothing here imports JAX."""
