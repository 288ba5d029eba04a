"""How far to trust each misfit and each prior, chosen from the data."""
