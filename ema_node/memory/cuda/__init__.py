"""GPU memory, through the CUDA driver's virtual memory management."""
