"""Strang's splitting of the forward problem (Eq. 42), with the tangent and the adjoint.

    c(t + dt) = D(dt / 2) R(dt) D(dt / 2) c(t)

D is diffusion and R the reaction. A `Timeline` of steps and treatments comes in, with the rates and the initial tumour
as `Controls`. A `Trajectory` goes out.
"""
