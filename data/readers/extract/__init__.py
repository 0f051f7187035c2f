"""Taking an extract as it is: its rows selected, its columns derived, its files put together."""
