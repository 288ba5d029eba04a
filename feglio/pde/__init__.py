"""The forward problem of Gholami, Mang and Biros (Eqs. 1 to 3), and the elasticity of the head.

    dc/dt = div(K grad c) + rho c (1 - c)  in the brain,    K grad c . n = 0  on its surface

c is the concentration of tumour cells from 0 to 1, K the diffusivity in mm2/day, and rho the proliferation in 1/day.
`model` has the physics as plain arrays, `discretisation` the diffusion in space, `growth` the steps in time with their
adjoints, and `mechanics` the mass effect. Nothing here reads a file.
"""
