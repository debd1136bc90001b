"""Checks that a kind of memory must pass. `ema confirm` and the tests both run them."""
