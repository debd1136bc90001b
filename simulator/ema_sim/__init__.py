"""A node of GPUs in virtual time, sharing memory by the rules of `ema_node.member`."""
