"""Readers, the result store and the bundled examples."""
