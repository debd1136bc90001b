"""The Python API, for any torch engine. Start at `cache.py`."""
