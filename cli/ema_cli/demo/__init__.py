"""`ema demo`."""
