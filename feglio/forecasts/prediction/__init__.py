"""Map the tumour on every day that a case asks for.

Given or fitted rates come in, with any sampled course. An `Evolution` on the mesh goes out, and `Maps` of it on the
first scan's grid.
"""
