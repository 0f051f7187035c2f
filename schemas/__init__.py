"""What valid data is: the valuation file, input tables and result tables."""
