"""The tasks of the stage analysis."""
