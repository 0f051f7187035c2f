"""Keys that another key of their own section, or the table that it names, leaves without effect."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ultimo.schemas.settings.analysis import AlterationSettings, AnalysisSettings, MethodSettings
from ultimo.schemas.settings.funds import MixedInvestment
from ultimo.schemas.settings.rates import LawRate, TableRate
from ultimo.schemas.settings.scenarios import ScenarioSettings
from ultimo.schemas.settings.section import Section
from ultimo.schemas.settings.surplus import SurplusSettings
from ultimo.schemas.settings.treaties import TreatySettings
from ultimo.tasks.runtime.task_io import Setup


@dataclass(frozen=True)
class _Rule:
    """In a section of this ``kind``, the ``keys`` have no effect when the rule ``applies``."""

    kind: type[Section]
    keys: tuple[str, ...]
    reason: str
    applies: Callable[[Any, Setup], object]


def _lacks(column: str, source: TableRate, setup: Setup) -> bool:
    return setup.table(source)[column].is_null().all()


def _surrenders_pay_asset_shares(setup: Setup) -> bool:
    return any(own.surrender_of == "asset_share" for _, own in setup.settings.product_cases())


def _de_risks(setup: Setup) -> bool:
    return any(own.de_risking for own in setup.settings.funds.values())


_RULES = (
    _Rule(LawRate, ("select_factor",), "it needs select_years", lambda s, _: not s.select_years),
    _Rule(LawRate, ("select_years",), "it needs select_factor", lambda s, _: s.select_factor == 1),
    _Rule(
        TableRate,
        ("select_age", "ultimate_age", "first_duration"),
        "the table has no rates by duration",
        lambda s, setup: _lacks("duration", s, setup),
    ),
    _Rule(
        TableRate,
        ("select_age", "after_last_age"),
        "the table has no ages, and the rate of its last policy year goes on",
        lambda s, setup: s.after_last_age != "last" and _lacks("age", s, setup),
    ),
    _Rule(
        TreatySettings,
        ("default_recovery",),
        "it needs default_probability",
        lambda s, _: not s.default_probability,
    ),
    _Rule(
        MixedInvestment,
        ("bond_term",),
        "the fund holds no bonds",
        lambda s, setup: not (s.bonds or _de_risks(setup)),
    ),
    _Rule(
        ScenarioSettings,
        ("seed", "antithetic"),
        "the scenarios come from the external file",
        lambda s, _: s.external,
    ),
    _Rule(
        AnalysisSettings,
        ("returns",),
        "it is for asset shares, and asset_shares is false",
        lambda s, setup: not (s.asset_shares or _surrenders_pay_asset_shares(setup)),
    ),
    _Rule(
        AlterationSettings, ("premium_factor",), "the policy is paid up", lambda s, _: s.is_paid_up
    ),
    _Rule(
        SurplusSettings,
        ("paths", "seed", "quantiles", "confidence_levels", "target_probabilities"),
        'method = "moments" gives no distribution',
        lambda s, _: s.method == "moments",
    ),
    _Rule(
        MethodSettings,
        ("on",),
        "basis names the basis of every product",
        lambda s, _: isinstance(s.basis, str),
    ),
    _Rule(
        MethodSettings,
        ("bonus",),
        "no product is with_profit",
        lambda _, setup: not any(own.with_profit for _, own in setup.settings.product_cases()),
    ),
)


def default_of(section: Section, key: str) -> Any:
    """Return the value that a key of a section has when the valuation file leaves it out."""
    return type(section).model_fields[key].get_default(call_default_factory=True)


def given(section: Section, *keys: str) -> list[str]:
    """Return those of the ``keys`` that the section sets to something other than the default."""
    known = (key for key in keys if key in type(section).model_fields)
    return [key for key in known if getattr(section, key) != default_of(section, key)]


def idle_keys(setup: Setup) -> Iterator[tuple[str, str]]:
    """Yield each key that one of the rules finds to be without effect, and the reason."""
    for place, section in setup.settings.find(Section):
        for rule in (rule for rule in _RULES if isinstance(section, rule.kind)):
            if (keys := given(section, *rule.keys)) and rule.applies(section, setup):
                yield from ((f"{place}.{key}", rule.reason) for key in keys)
    listed = {name for _, own in setup.settings.product_cases() for name in own.treaties}
    for name in (name for name in setup.settings.treaties if name not in listed):
        yield f"treaties.{name}", "no product lists it under treaties"
