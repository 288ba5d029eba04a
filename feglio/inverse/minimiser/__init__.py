"""Minimise a weighted problem by Newton-CG, knowing nothing of how the weights were chosen."""
