"""The words and defaults that the valuation file, the engine and the results share.

The schemas and the engine do not import each other, so both take these from here.
"""

from typing import Final, Literal, get_args

Category = Literal["premium", "benefit", "expense", "commission"]
"""What a payment is for. Premiums are received, and the others are paid."""

CATEGORIES: tuple[Category, ...] = get_args(Category)

CATEGORY_COLUMNS: dict[Category, str] = dict(
    zip(CATEGORIES, ("premiums", "benefits", "expenses", "commission"), strict=True)
)
"""The name of each category's column in a table of cash flows."""

PaymentOf = Literal["amount", "premiums_paid", "reserve", "account"]
"""What a payment's size is a multiple of."""
DeathBenefit = Literal["greater", "added", "account"]
"""What death pays of an account and a sum insured: the greater, both, or the account alone."""
PaidAt = Literal["at_once", "period_end", "period_start"]
"""When a sum on a transition is paid: at the event, or at an end of its period."""
ReserveAt = Literal["event", "period_start", "period_end"]
"""When the reserve is taken that a transition pays out."""
SurrenderOf = Literal["reserve", "asset_share", "premiums_paid", "benefit"]
"""What the surrender value is a share of."""

Life = Literal["first", "second", "both"]
"""Who makes a transition of a policy on two lives: one of them, or both at once."""
Cover = Literal["first_death", "second_death", "first_life_first", "second_life_first"]
"""The death that a policy on two lives insures."""
PremiumsWhile = Literal["either", "both"]
"""Who must be alive for the premiums of a policy on two lives to go on."""


class Default:
    """The conventions that apply where neither a valuation file nor a Python caller chooses.

    A term that is simply absent by default, such as an expense or an option, is 0, empty or false
    on both sides. A test compares the defaults of every field that the two have in common.
    """

    FREQUENCY: Final = 1
    IN_ADVANCE: Final = True
    CATEGORY: Final = "benefit"
    AMOUNT: Final = 1.0
    PAYMENT_OF: Final = "amount"
    TARGET: Final = "dead"
    PAID_AT: Final = "period_end"
    RESERVE_AT: Final = "event"
    SURRENDER_OF: Final = "reserve"
    SURRENDER_SHARE: Final = (1.0,)
    FLOOR: Final = True
