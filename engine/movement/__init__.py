"""Expected values over one accounting period, for the movement between two valuation dates."""
