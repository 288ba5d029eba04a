"""What a run stands on: its process, its threads and ranks, the C compiler and PETSc.

Work comes in as plain functions, and their values go out on every thread or rank that needs them.
"""
