"""Units of work: frames to engine calls and back."""
