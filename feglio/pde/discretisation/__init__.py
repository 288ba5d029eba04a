"""Discretise the diffusion term, and take the Crank-Nicolson half step of Eq. 43.

A `Medium` comes in, and a `Discretisation` goes out: finite elements in `fem`, or the reference in `spectral`.
"""
