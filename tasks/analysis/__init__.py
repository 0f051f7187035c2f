"""The tasks of the analysis stage: valuation methods, surplus by source and alterations."""
