"""Tumours with a known truth, for the demos, the studies and the tests."""
