"""What the backends for GPUs share."""
