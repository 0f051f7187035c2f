"""The tasks of the savings stage, which projects savings accounts and surplus by state."""
