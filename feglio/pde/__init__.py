"""The paper's forward problem, dc/dt = div(K grad c) + rho c (1 - c), and the elasticity of the head.

`model` has the physics as plain arrays, `discretisation` the diffusion in space, `growth` the steps in time with their
adjoints, and `mechanics` the mass effect. Nothing here reads a file.
"""
