"""`ema simulate`."""
