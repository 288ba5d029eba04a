"""The public functions and classes, and the steps that they share.

A case comes in, and a `Result` goes out. `pipeline.py` is the place to start reading. Only a call that solves imports a
solver.
"""
