"""The rules of sharing, as pure code: no I/O, no torch, and the clock passed in."""
