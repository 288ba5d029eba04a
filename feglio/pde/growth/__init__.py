"""Solve the forward problem of Eqs. 1 to 3 by Strang's splitting (Eq. 42).

A `Timeline` of steps and treatments comes in, with the rates and the initial tumour as `Controls`. A `Trajectory` goes
out, which also gives the tangent and the adjoint of those steps.
"""
