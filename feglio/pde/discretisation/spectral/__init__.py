"""Discretise by cosine series, for the reference solver and the mean-diffusivity approximation."""
