"""Where an engine's blocks come from: one kind of memory for each way of sharing."""
