"""Diffusion in space, and the Crank-Nicolson half step of Eq. 43.

    M dc/dt = -sum_j k_j S_j c

M is the mass matrix, k_j a diffusivity in mm2/day, and S_j the stiffness of that term of K. A `Medium` comes in, and a
`Discretisation` goes out: finite elements in `fem`, or the reference in `spectral`.
"""
