"""Run a whole fit as rounds that choose weights and minimise, and keep what they found."""
