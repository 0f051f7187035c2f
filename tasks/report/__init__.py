"""The report of a version. It is written before publication, as a version never changes."""
