"""Each policy's time grid, which contains every date at which a payment or a rate changes."""
