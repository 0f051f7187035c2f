"""What ``explain`` needs to derive the ceded values of one policy."""

from typing import Any

import polars as pl

from ultimo.data.store.version import Version
from ultimo.engine.products.policies import Policies
from ultimo.engine.reinsurance.model import CededModel
from ultimo.schemas.results.reinsurance import ALLOWANCE, CEDED_VALUES, NET_VALUES
from ultimo.tasks.builders.variants import Variant
from ultimo.tasks.reinsurance.values import ceded_models

Cessions = dict[str, tuple[CededModel, dict[str, float]]]
"""By their description, the ceded models and the published values before any default."""


def explained_cessions(
    version: Version, variant: Variant, policy: Policies
) -> tuple[dict[str, Any], Cessions]:
    """Return the facts to show of a policy's reinsurance, and the cessions that take part of it."""

    def published(table: str) -> pl.DataFrame:
        return version.scan(table).filter(policy_id=variant.rows["policy_id"][0]).collect()

    is_valued = NET_VALUES.name in version.tables
    rows = (
        {row["treaty"]: row for row in published(CEDED_VALUES.name).to_dicts()} if is_valued else {}
    )
    facts: dict[str, Any] = {}
    cessions: Cessions = {}
    for name, model in ceded_models(variant).items():
        facts[f"share ceded under {name}"] = share = float(model.treaty.shares(policy)[0])
        values, description = {}, f"ceded under {name}"
        if row := rows.get(name):
            values = {**row, "market_value": row["market_value"] + row[ALLOWANCE]}
            if row[ALLOWANCE]:
                facts[f"allowance for default, not in the rows of {name}"] = row[ALLOWANCE]
                description += ", before the allowance for default"
        if share:
            cessions[description] = model, values
    for name in ("net_technical_reserve", "net_market_value") if is_valued else ():
        facts[name] = published(NET_VALUES.name)[name][0]
    return facts, cessions
