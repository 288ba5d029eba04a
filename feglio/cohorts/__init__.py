"""Handle many patients at once.

A cohort file and its tables come in, and a case for each patient goes out. Workers run those, and their results become
one table, or the scores of a backtest.
"""
