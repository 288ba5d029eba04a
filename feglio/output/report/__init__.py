"""Tell a reader what a run has found.

Its maps and its sampled course come in. The summary, the warnings about it, and the pages go out.
"""
