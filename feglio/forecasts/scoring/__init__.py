"""Score a result against scans.

The `Maps` and a fitted or held-out scan come in. A row of scores goes out, beside those of the obvious forecasts.
"""
