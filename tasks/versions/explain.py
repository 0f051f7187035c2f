"""One policy's rates, cash flows and reserves, rebuilt from a version's stored inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from ultimo.data.store.version import Version
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.numerics.tolerances import NUDGE
from ultimo.engine.products.lives import SECOND_AGE
from ultimo.engine.products.payments import sign_of
from ultimo.engine.solver.kolmogorov import solve_forward
from ultimo.engine.valuation.blocks import Block, blocks
from ultimo.engine.valuation.discretised_basis import DiscretisedBasis
from ultimo.engine.valuation.model import Model
from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.portfolio import SECOND_LIFE, TERMS
from ultimo.tasks.builders.models import model_of, policies_of, product_of
from ultimo.tasks.builders.numbers import value_of
from ultimo.tasks.builders.policies import with_clocks
from ultimo.tasks.builders.premiums import with_all_premiums
from ultimo.tasks.builders.variants import Variant, variants_in
from ultimo.tasks.runtime.task_io import INPUTS, Cohort, Setup
from ultimo.vocabulary import CATEGORY_COLUMNS

_MEASURES = ("technical_reserve", "market_value")
_ROUNDING = 1e-9
_SUMMING_ERROR = 1e-7
"""The accuracy of values whose instalments are summed within steps, and not put on nodes."""

_NOBODY = 5e-7
"""A probability of being in force that prints as 0."""


@dataclass(frozen=True, eq=False)
class Derivation:
    """How the ``measure`` arises on a ``basis``: the rows' ``present_value`` adds up to it.

    A row runs from its ``time`` to the next. ``in_force``, ``discount`` and the reserves are at its
    start; a reserve is by Thiele's equation, for a life in that state. Where the time in a state
    counts, its reserve and rates are the means over the lives in it then. Each ``q`` is the
    probability of a transition within the row if no other competed. Amounts include the policy's
    ``count``. Once nobody is left no further row begins, so the last one runs to the end of the
    contract. The total may differ from the published value by the share ``tolerance`` of all the
    cash flows.
    """

    measure: str
    basis: str
    rows: pl.DataFrame
    published: float | None
    tolerance: float = _ROUNDING

    @property
    def total(self) -> float:
        """The sum of the rows' present values, which should be the published value."""
        return float(self.rows["present_value"].sum())

    @property
    def agrees(self) -> bool:
        """Whether the total is the published value, within the ``tolerance``."""
        size = float(
            self.rows.select(
                pl.sum_horizontal(pl.col(CATEGORY_COLUMNS.values()).abs().sum())
            ).item()
        )
        return self.published is None or abs(self.total - self.published) <= self.tolerance * size


@dataclass(frozen=True, eq=False)
class Explanation:
    """A policy's data as it was valued, and its two values: gross, then ceded by treaty."""

    policy: Mapping[str, Any]
    derivations: tuple[Derivation, ...]

    @property
    def rows(self) -> pl.DataFrame:
        """The rows of all derivations, each after its ``measure``."""
        parts = (
            d.rows.select(pl.lit(d.measure).alias("measure"), pl.all()) for d in self.derivations
        )
        return pl.concat(parts, how="diagonal")


def explain(version: Version, policy_id: str, *, every_step: bool = False) -> Explanation:
    """Derive a policy's technical reserve and market value from a version's stored inputs.

    There is a row for each year from the valuation date or, with ``every_step``, for each step of
    the solver. Raises ``InputError`` if the version lacks the policy or left it out.
    """
    setup = replace(Setup.stored_in(version.path), stress=version.manifest["run"]["stress"])
    published = _published(version, policy_id)
    batch_of_one = with_clocks(_stored_row(version, policy_id), setup.settings, setup.date)
    (variant,) = variants_in(setup, batch_of_one, batch_of_one["fund"][0])
    setup, cohort, product = variant.setup, variant.cohort, variant.cohort.product
    frame = _priced(setup, cohort, batch_of_one)
    policies = policies_of(setup, cohort, frame)
    bases = setup.settings.products[product].technical_basis, setup.settings.market_basis(product)

    def derived(model: Model, values: Mapping[str, Any], suffix: str = "") -> list[Derivation]:
        model = replace(model, bonus=bool(policies.bonus_units.any()))
        block = next(blocks(model.with_instalments_on_nodes if every_step else model, policies))
        time = block.grid.time[:, 0]
        periods = np.arange(len(time)) if every_step else np.floor(time + NUDGE)
        starts = np.unique(periods, return_index=True)[1]
        gap = _SUMMING_ERROR if every_step and model.summed_dates else _ROUNDING
        rows = (_rows(block, own, starts) for own in (block.technical, block.market))
        return [
            Derivation(measure + suffix, basis, own, values.get(measure), gap)
            for measure, basis, own in zip(_MEASURES, bases, rows, strict=True)
        ]

    derivations = derived(model_of(setup, cohort), published)
    row = frame.row(0, named=True).items()
    facts = {name: own for name, own in row if own is not None and not name.startswith(TERMS)}
    facts |= {"cohort": cohort.name, **_terms(variant)}
    if variant.settings.treaties:
        from ultimo.tasks.versions.cessions import explained_cessions

        more, cessions = explained_cessions(version, variant, policies)
        facts |= more
        for description, (model, values) in cessions.items():
            derivations += derived(model, values, f" {description}")
    return Explanation(facts, tuple(derivations))


def _terms(variant: Variant) -> dict[str, str]:
    """What each setting that varies by policy, and each class of a table, is for one policy."""
    own, row = variant.setup.policy_class, variant.rows
    assert own
    shown = ("sex", "second_sex", SECOND_LIFE)
    terms = {f"class {n}": value or "" for n, value in own.values.items() if n not in shown}
    for key, number in own.numbers.items():
        terms[key] = f"{row.select(value_of(number)).item():g}, from {number.column}"
    return {**terms, **own.terms}


def _stored_row(version: Version, policy_id: str) -> pl.DataFrame:
    portfolio = pl.scan_parquet(version.path / INPUTS / "portfolio.parquet", glob=False)
    row = portfolio.filter(policy_id=policy_id).collect()
    if not len(row):
        some = portfolio.select("policy_id").drop_nulls()
        alike = pl.col("policy_id").str.to_lowercase().str.contains(policy_id.lower(), literal=True)
        ids = pl.concat([some.filter(alike).head(3), some.head(3)]).collect()["policy_id"]
        examples = ", ".join(ids.unique(maintain_order=True).head(3))
        rule = f"has no policy '{policy_id}'; its ids are such as {examples}"
        raise InputError(fault(version.path, rule))
    return row


def _published(version: Version, policy_id: str) -> dict[str, Any]:
    """The policy's row of ``policy_values``; nothing where the stage reserves did not run."""
    if "set_aside" in version.tables:
        rules = version.scan("set_aside").filter(policy_id=policy_id).collect()["rule"]
        if len(rules):
            raise InputError(fault(version.path, f"set '{policy_id}' aside: {'; '.join(rules)}"))
    if "policy_values" not in version.tables:
        return {}
    values = version.scan("policy_values").filter(policy_id=policy_id).collect()
    if not len(values):
        _stored_row(version, policy_id)
        raise InputError(fault(version.path, f"is a partial run that left '{policy_id}' out"))
    return values.row(0, named=True)


def _priced(setup: Setup, cohort: Cohort, policy: pl.DataFrame) -> pl.DataFrame:
    """The policy with its state and premium, filled in as in the run."""
    first_state = product_of(setup, cohort.product).states[0]
    policy = policy.with_columns(pl.col("state").fill_null(first_state))
    return with_all_premiums(setup, cohort, policy)


def _rows(block: Block, discretised: DiscretisedBasis, starts: Ints) -> pl.DataFrame:
    """Add the solver's steps up into rows that begin at the steps ``starts``."""
    grid, states = block.grid, block.model.product.live_states
    probabilities = solve_forward(discretised.chain, block.start)
    in_force = discretised.chain.states.in_force(probabilities.at_nodes[..., 0]).sum(axis=0)
    starts = starts[in_force[starts] >= _NOBODY]
    cash_flows = {name: np.zeros(len(grid.time)) for name in CATEGORY_COLUMNS.values()}
    value = np.zeros(len(grid.time))
    for cash_flow in discretised.cash_flows:
        expected, held = probabilities.expected(cash_flow), block.held(cash_flow.driver)[0]
        sign = sign_of(cash_flow.category)
        cash_flows[CATEGORY_COLUMNS[cash_flow.category]] += sign * held * expected.nominal[:, 0]
        value += held * expected.discounted[:, 0]
    at = np.isin(np.arange(len(grid.time)), starts)[:, None]
    means = discretised.mean_reserves(lambda driver: block.held(driver)[0], discretised, at)
    reserves = (means / discretised.discounts.nodes)[: len(states), starts, 0]
    names = [f"reserve_{state}" for state in states] if len(states) > 1 else ["reserve"]
    second = grid.policies.parameters.get(SECOND_AGE)
    account = discretised.account
    held = {"account": account.at_nodes[starts, 0] * grid.policies.count[0]} if account else {}
    return pl.DataFrame(
        {
            "time": grid.time[starts, 0],
            "age": grid.start[starts, 0] + grid.policies.issue_age[0],
            **({"second_age": grid.start[starts, 0] + second[0]} if second is not None else {}),
            **_rates(block, discretised, starts),
            "in_force": in_force[starts],
            **{name: np.add.reduceat(amounts, starts) for name, amounts in cash_flows.items()},
            "discount": discretised.discounts.nodes[starts, 0],
            "present_value": np.add.reduceat(value, starts),
            **dict(zip(names, reserves, strict=True)),
            **held,
        }
    )


def _rates(block: Block, discretised: DiscretisedBasis, starts: Ints) -> dict[str, Floats]:
    """Return each transition's probability within each row, as if no other competed with it."""
    states, length = discretised.chain.states, block.grid.length[:, 0]
    edges = [
        edge
        for edge in discretised.chain.edges
        if edge.is_decrement and not states.is_converted(edge.source)
    ]
    names, rates = [edge.transition.rate for edge in edges], {}
    for edge in edges:
        stays, transition = np.ones(len(length)), edge.transition
        if edge.intensity is not None:
            stays *= np.exp(-edge.intensity[..., 0].mean(axis=0) * length)
        if edge.mass is not None:
            stays *= 1 - edge.mass[:, 0]
        name = (
            transition.rate
            if names.count(transition.rate) == 1
            else f"{transition.source}_to_{transition.target}"
        )
        rates[f"q_{name}"] = 1 - np.multiply.reduceat(stays, starts)
    return rates
