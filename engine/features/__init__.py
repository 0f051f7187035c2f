"""Terms that depend on the reserve or the past: options, dependent benefits and asset shares."""
