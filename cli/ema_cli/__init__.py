"""The `ema` command."""
