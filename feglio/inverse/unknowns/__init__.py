"""Define what a fit solves for: the rates, the origin of the first scan's tumour, and smooth fields."""
