"""`ema bench`."""
