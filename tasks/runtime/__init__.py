"""The arguments and outputs of tasks, and the checkpoints that keep a task from running twice."""
