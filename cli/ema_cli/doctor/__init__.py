"""`ema doctor`."""
