"""From the numbers of survivors in a life table to probabilities of death."""

from pathlib import Path

import polars as pl

from ultimo.schemas.faults import InputError, fault, refuse, row_faults
from ultimo.schemas.inputs import class_names
from ultimo.schemas.settings.rates import TableRate

_AGE, _DURATION, _VALUE = pl.col("age"), pl.col("duration"), pl.col("value")


def look_like_survivors(frame: pl.DataFrame) -> bool:
    """Tell whether values by age start at a thousand or more, and never rise."""
    alive = frame.filter(_VALUE > 0, _AGE.is_not_null()).sort("age")
    groups = ["duration", "year", "sex", *class_names(frame.columns)]
    falls = (_VALUE.diff().over(groups) <= 0).all() & (_VALUE.max() >= 1000)
    return alive["age"].n_unique() > 2 and bool(alive.select(falls).item())


def probabilities(frame: pl.DataFrame, spec: TableRate | None, path: Path) -> pl.DataFrame:
    """q = 1 - l(next) / l. The last l gives no q: what follows it is the table's closing rule."""
    select = frame["duration"].null_count() < len(frame) > frame["age"].null_count()
    if select and not (spec and spec.select_age):
        rule = 'has select survivors; set kind = "survivors" and select_age = "issue" or "attained"'
        raise InputError(fault(path, rule))
    by_issue = select and spec is not None and spec.select_age == "issue"
    classes = class_names(frame.columns)
    keys = ["attained", "duration", "year", "sex", *classes]
    # A cohort that was too old when the table starts has zeros before its first age.
    first = pl.col("age").filter(_VALUE > 0).min().over(keys[1:])
    frame = frame.filter((first <= _AGE).fill_null(_AGE.is_null()))
    frame = frame.with_columns(attained=_AGE + (_DURATION.fill_null(0) if by_issue else 0))
    following = pl.when((_DURATION.max() > _DURATION) | _AGE.is_null()).then(_DURATION + 1)
    ahead = frame.select(pl.col("attained") + 1, following.alias("duration"), *keys[2:])
    after = ahead.join(
        frame.unique(keys), keys, how="left", nulls_equal=True, maintain_order="left"
    )["value"]
    frame = frame.with_columns(after=after).drop("attained")
    rule = "is a number of survivors that rises at the next age"
    refuse([row_faults(path, frame.filter(pl.col("after") > _VALUE), "value", rule)])
    alive = frame.filter(_VALUE > 0, pl.col("after").is_not_null())
    return alive.with_columns((_VALUE - pl.col("after")) / _VALUE).drop("after")
