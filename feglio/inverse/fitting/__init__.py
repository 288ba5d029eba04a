"""A whole fit: rounds that choose weights and minimise, and what is kept of them."""
