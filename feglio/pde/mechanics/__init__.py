"""Mass effect: how a tumour's pressure displaces the brain, and what pressure an MRI shows."""
