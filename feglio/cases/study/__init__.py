"""A case as the models read it.

A `PreparedCase` comes in. A `Study` gives the growth model its `Site` on a box, and the course model its `History`.
"""
