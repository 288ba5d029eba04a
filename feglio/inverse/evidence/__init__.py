"""Express what the scans say as misfits of the model's cell means."""
