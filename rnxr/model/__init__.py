"""Networks, rate expressions and observation models: plain data."""
