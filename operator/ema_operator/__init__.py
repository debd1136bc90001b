"""What runs once per cluster: the operator and the pod webhook."""
