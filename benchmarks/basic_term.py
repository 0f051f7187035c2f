"""BasicTerm_ME, compute only, beside lifelib as shipped and a compiled JAX scan."""

import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import modelx
import numpy as np
import polars as pl
from measure import DATE, compare, in_turns
from term_book import MODEL, draw_policies, write_valuation
from threads import present_values

from ultimo.flows.executor import open_executor
from ultimo.flows.plan import prepare
from ultimo.tasks.builders.models import model_of, policies_of
from ultimo.tasks.runtime.request import Request

jax.config.update("jax_enable_x64", True)

CASES = ((100_000, False, 3), (1_000_000, False, 10), (100_000, True, 2), (1_000_000, True, 2))
"""Policies, whether each has its own loading, and the target beside JAX."""


@partial(jax.jit, static_argnames=("months", "loaded"))
def scan(force, spot, age, term, duration, count, benefit, premium, loading, months, loaded):
    """Four present values a policy. Monthly rates are tabulated wherever policies share them."""
    lapse = (1 - jnp.maximum(0.1 - 0.02 * jnp.arange(6), 0.02)) ** (1 / 12)
    monthly = -jnp.expm1(-force / 12)

    def month(carry, t):
        alive, values = carry
        now = duration + t
        new = jnp.where(now == 0, count, 0.0)
        alive = jnp.where(now == 12 * term, 0.0, alive) + new
        year = jnp.maximum(now // 12, 0)
        cell = age + year - 18, jnp.minimum(year, 5)
        deaths = alive * (-jnp.expm1(force[cell] * loading / -12) if loaded else monthly[cell])
        time = t.astype(jnp.float64) / 12
        v, premiums = (1 + spot[t // 12]) ** -time, alive * premium
        expenses = 300 * new + 5 * 1.01**time * alive
        flows = premiums, deaths * benefit, expenses, jnp.where(year == 0, premiums, 0.0)
        values = tuple(value + v * flow for value, flow in zip(values, flows, strict=True))
        return ((alive - deaths) * lapse[cell[1]], values), None

    start = jnp.where(duration > 0, count, 0.0), (jnp.zeros(len(age)),) * 4
    return jnp.stack(jax.lax.scan(month, start, jnp.arange(months, dtype=jnp.int32))[0][1])


def by_jax(folder: Path, frame: pl.DataFrame):
    rates = pl.read_csv(folder / "premium_table.csv").cast({"age_at_entry": pl.Int64})
    frame = frame.join(rates, on=["age_at_entry", "policy_term"], maintain_order="left")
    q = pl.read_csv(folder / "mort_table.csv").drop("Age").to_numpy()
    loaded = "mortality_loading" in frame.columns
    arrays = [
        -np.log1p(-np.minimum(q, 1 - 1e-15)),
        pl.read_csv(folder / "disc_rate_ann.csv")["zero_spot"].to_numpy(),
        *(
            frame[n].to_numpy().astype(np.int32)
            for n in ("age_at_entry", "policy_term", "duration_mth")
        ),
        *(frame[n].to_numpy().astype(float) for n in ("policy_count", "sum_assured")),
        np.round((frame["sum_assured"] * frame["premium_rate"]).to_numpy(), 2),
        frame["mortality_loading"].to_numpy() if loaded else np.ones(1),
    ]
    months = int((12 * frame["policy_term"] - frame["duration_mth"]).max())
    arrays = [jnp.asarray(array) for array in arrays]
    return lambda: np.asarray(scan(*arrays, months=months, loaded=loaded))


def by_lifelib(frame: pl.DataFrame):
    model = modelx.read_model(str(MODEL))
    space = model.Projection
    space.model_point_table = frame.to_pandas().set_index("policy_id")

    def run():
        model.clear_all()
        cells = space.pv_premiums, space.pv_claims, space.pv_expenses, space.pv_commissions
        return np.array([cell() for cell in cells])

    return run


def by_ultimo(file: Path):
    with open_executor() as executor:
        book = prepare(Request.of(file, DATE), executor)
        frame = pl.concat(batch.read() for batch in book.batches)
        cohort = book.batches[0].cohort
        policies = policies_of(book.setup, cohort, frame.sort(pl.col("policy_id").cast(pl.Int64)))
        return partial(present_values, model_of(book.setup, cohort), policies)


def main() -> None:
    for size, loaded, target in CASES:
        frame = draw_policies(size, loaded=loaded)
        with tempfile.TemporaryDirectory() as folder:
            ours = by_ultimo(write_valuation(Path(folder), frame))
            peers = [("JAX", by_jax(Path(folder), frame), target)]
        if size == 100_000 and not loaded:  # a million would take lifelib 40 GB
            peers.append(("lifelib", by_lifelib(frame), 30))
        values = ours()
        for name, peer, least in peers:
            np.testing.assert_allclose(values, peer(), rtol=1e-9)
            work = f"BasicTerm_ME, {size:,} policies{', all distinct' * loaded}"
            turns, repeats = (20, 3) if name == "JAX" and size == 100_000 else (3, 1)
            own, theirs = in_turns(ours, peer, turns=turns, repeats=repeats)
            compare(work, own, name, theirs, least)


if __name__ == "__main__":
    main()
