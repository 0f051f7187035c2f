"""From a basis's inflation in the valuation file to the engine's."""

import numpy as np

from ultimo.engine import Inflation, ModelError
from ultimo.schemas.inputs import FIRST_YEAR
from ultimo.schemas.settings.inflation import INFLATION_LIMIT, InflationFile, InflationSpec
from ultimo.tasks.builders.policies import DAYS_A_YEAR, end_of
from ultimo.tasks.runtime.task_io import Setup


def build_inflation(setup: Setup, spec: InflationSpec) -> Inflation:
    """One rate for all years, a list by year from the valuation date, or the rates of a file."""
    if not isinstance(spec, InflationFile):
        return Inflation(spec if isinstance(spec, tuple) else (spec,))
    rows = setup.table(spec).sort("year")
    years, rates = rows["year"].to_numpy(), rows["rate"].to_numpy()
    rates = rates / 100 if spec.unit == "percent" else rates
    if (too_large := np.abs(rates) > INFLATION_LIMIT).any():
        raise ModelError(
            f"{spec.file} has inflation of {rates[too_large][0]:.0%} in year "
            f'{years[too_large][0]}; for percentages, set unit = "percent"'
        )
    now, is_calendar = end_of(setup.date) / DAYS_A_YEAR, years[0] >= FIRST_YEAR
    first = min(years[0], int(now)) if is_calendar else 1
    if len(lacking := np.setdiff1d(np.arange(first, years[-1]), years)):
        raise ModelError(f"{spec.file} has no rate for year {lacking[0]}; give every year's")
    if spec.quotes == "spot":
        if is_calendar:
            raise ModelError('quotes = "spot" is for years from the valuation date, from 1')
        rates = np.expm1(np.diff(years * np.log1p(rates), prepend=0.0))
    return Inflation(tuple(rates), float(now - first) if is_calendar else 0.0)
