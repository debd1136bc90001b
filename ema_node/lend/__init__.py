"""Lending. It knows slabs and their owner's demand, and nothing of blocks or engines."""
