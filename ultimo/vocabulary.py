"""The words that the valuation file, the engine and the result tables have in common.

The schemas and the engine do not import each other, so both take these from here.
"""

from typing import Literal, get_args

Category = Literal["premium", "benefit", "expense", "commission"]
"""What a payment is for. Premiums are received, and the others are paid."""

CATEGORIES: tuple[Category, ...] = get_args(Category)

CATEGORY_COLUMNS: dict[Category, str] = dict(
    zip(CATEGORIES, ("premiums", "benefits", "expenses", "commission"), strict=True)
)
"""The name of each category's column in a table of cash flows."""
