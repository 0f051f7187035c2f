"""Compiling the engine's kernels, or loading them from the cache, ahead of need."""

import numpy as np

from ultimo import engine


def warm_up() -> None:
    """Value a tiny contract that calls every kernel of the reserves and means."""
    product = engine.templates.endowment()
    product = engine.Product(
        product.states, product.transitions, product.payments, engine.Options(True)
    )
    rates = {"mortality": engine.Table(np.full(3, 0.1)), "surrender": engine.Makeham(0.1)}
    engine.Contract(product, issue_age=0, term=1).project(
        engine.Basis(engine.FlatInterest(0), rates)
    )
