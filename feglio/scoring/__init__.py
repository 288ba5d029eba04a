"""How well a result agrees with scans: the paper's measures, and scores beside the obvious forecasts."""
