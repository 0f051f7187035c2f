"""What a task takes and leaves, and the checkpoints that keep it from running twice."""
