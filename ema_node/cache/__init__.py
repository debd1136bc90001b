"""One engine's blocks, and the memory that holds them. Start at `pool.py`."""
