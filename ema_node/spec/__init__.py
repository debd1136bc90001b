"""What every part agrees on: the MemorySlice, the shape of a cache, and the messages. No state."""
