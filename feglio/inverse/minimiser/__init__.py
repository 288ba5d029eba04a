"""Newton-CG on a weighted problem. It knows nothing of how the weights were chosen."""
