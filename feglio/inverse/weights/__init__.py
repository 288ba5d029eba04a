"""Choose from the data how far to trust each misfit and each prior."""
