"""The largest inputs that are read. They lie well above real use, and stop a mistake quickly."""

MEGABYTE = 10**6

VALUATION_FILE_BYTES = 5 * MEGABYTE
TABLE_FILE_BYTES = 100 * MEGABYTE
"""A rate table, curve or premium table."""

TEXT_FILE_BYTES = 8_000 * MEGABYTE
"""Any other delimited file or workbook, such as a portfolio."""

UNPACKED_WORKBOOK_BYTES = 2_000 * MEGABYTE
SHEET_CELLS = 100_000_000
COLUMNS = 16_384
RATE_VALUES = 2_000_000
CURVE_TERMS = 5_000
LIQUID_TERMS = 1_000
"""The terms that a Smith-Wilson curve is fitted to."""
