"""What the movement between two valuation dates needs of the engine."""
