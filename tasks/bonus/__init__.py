"""The stage bonus: ledgers by batch, projections by block of scenarios, results by fund."""
