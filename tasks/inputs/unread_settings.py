"""Warnings about settings that are read only by stages which the valuation does not run."""

from collections.abc import Collection, Iterator

from ultimo.schemas.faults import listed
from ultimo.schemas.settings.funds import FundSettings
from ultimo.schemas.settings.section import Section
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.schemas.stages import readers_of


def unread_settings(
    settings: ValuationSettings, running: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Warn of each setting whose stages are neither the file's own nor among those ``running``."""
    stages = {*settings.stages, *running}
    if "stresses" in stages and any(stress.bonus for stress in settings.stresses.values()):
        stages.add("bonus")
    if "solvency_ii" in stages and any(own.with_profit for _, own in settings.product_cases()):
        stages.add("bonus")
    unread: dict[tuple[str, ...], list[str]] = {}
    for key, readers in _readers(settings):
        if stages.isdisjoint(readers):
            unread.setdefault(readers, []).append(key)
    for readers, keys in unread.items():
        others = f"; nor has {listed(keys[1:], 5)}" if keys[1:] else ""
        yield keys[0], f"has no effect, as stages lacks {' or '.join(readers)}{others}"


def _readers(settings: ValuationSettings) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Each setting that is given and that only some stages read, with those stages.

    ``[stresses]`` is not among them, as any run may be made under one of its stresses.
    """
    sharing = {n for n, own in settings.product_cases() if own.surrender_of == "asset_share"}
    if settings.analysis and not sharing:  # asset shares are on its basis and returns
        yield "analysis", readers_of("analysis")
    surplus = settings.surplus
    for section, content in settings:
        if section != "analysis" and isinstance(content, Section) and readers_of(section):
            is_fitted = section == "scenarios" and surplus and surplus.fit_to_market
            yield section, readers_of(section) + (("surplus",) if is_fitted else ())
    if settings.periods_per_year != 1:
        yield "periods_per_year", readers_of("periods_per_year")
    for name, fund in settings.funds.items():
        if fund != FundSettings():
            yield f"funds.{name}", readers_of("funds")
    for name, own in settings.products.items():
        if own.experience_basis and name not in sharing:
            yield f"products.{name}.experience_basis", readers_of("experience_basis")
