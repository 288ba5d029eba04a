"""From rates or a fitted model to the tumour on every day, with its uncertainty, maps and numbers."""
