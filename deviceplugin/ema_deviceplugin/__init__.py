"""What runs once per node: the broker that introduces engines to each other."""
