"""What a fit leaves behind: the model that was fitted, and its posterior. Nothing here imports JAX."""
