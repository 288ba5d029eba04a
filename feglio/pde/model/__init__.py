"""The physics of the paper's section 2, as plain arrays.

Tissue shares and water tensors come in. The diffusivity K(x) of Eqs. 4 to 9, the logistic flow, travel distances and
the measures of Eqs. 44 to 46 go out. Nothing here reads a file or solves a linear system.
"""
