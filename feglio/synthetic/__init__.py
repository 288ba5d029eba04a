"""Grow tumours with a known truth, for the demos, the studies and the tests.

Rates and a place in the atlas come in. True concentrations go out, with noisy scans of them.
"""
