"""Solve the inverse problem of Eq. 11, or feglio's default form of it.

A `Problem` comes in, with the scans on the cells of a box. `fitting.schedule.fit` returns the `Fitted` rates and
initial tumour, with their Gaussian posterior.
"""
