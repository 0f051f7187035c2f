"""The step ``accounts`` of the movement: policies revalued on the accounts that they now have."""

from dataclasses import replace

import numpy as np
import polars as pl

from ultimo.engine.interest.curves import Interest
from ultimo.engine.movement.accounts import accounts_after, as_earned
from ultimo.engine.movement.rolling import aged, rolled
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.policies import Policies
from ultimo.engine.valuation.model import Model
from ultimo.tasks.movement.amounts import AmountsBySource, revalued


def with_actual_accounts(
    by_source: AmountsBySource,
    opening: tuple[Model, Policies, Floats],
    outcomes: pl.DataFrame,
    years: float,
    earned: Interest,
) -> tuple[Policies, Floats]:
    """Book the step, and return the policies with today's accounts and their values.

    ``opening`` has the earlier model, one policy for each row, and the closing value that it was
    expected to have, [basis, policy]. Where a record has no account now, that is projected.

    The insurer holds the accounts' own investments, so these gain what the accounts gain, in place
    of what the fund ``earned``. What is left as profit is the change in the non-unit value.
    """
    model, policies, expected_values = opening
    assert model.product.account
    kept = outcomes["kept"].to_numpy() * ~outcomes["has_ended"].to_numpy()
    charged = as_earned(model, earned)
    returns = charged.market.returns_on_accounts, earned
    interest = model.market.interest, model.technical.interest
    accounts = accounts_after(charged, policies, years, (*returns, *interest))
    expected, at_earned, at_interest = accounts[0], accounts[1], accounts[2:]
    actual = outcomes["closing_account"].cast(pl.Float64).fill_null(pl.Series(expected)).to_numpy()
    amounts = {**policies.amounts, model.product.account.column: actual}
    today, rows = replace(aged(policies, years), amounts=amounts), np.flatnonzero(kept)
    values = expected_values.copy()
    values[:, rows] = revalued(rolled(model, years), today.take(rows))
    by_source.step("accounts", (values - expected_values) * kept)
    held = kept * model.share_of_accounts(policies)
    by_source.gain("accounts", (actual - at_interest) * held)
    by_source.gain("interest", (at_interest - at_earned) * held)
    return today, values
