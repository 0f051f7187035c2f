"""Publishing a version, recording how it came about, and comparing and explaining versions."""
