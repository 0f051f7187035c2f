"""The tasks of the stage savings."""
