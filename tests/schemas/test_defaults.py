"""A key that is left out of the valuation file means what the argument left out in Python does."""

from dataclasses import MISSING, fields

import pytest

from ultimo import engine
from ultimo.engine.bonus import Contribution
from ultimo.engine.features.reversionary_bonus import Bonus
from ultimo.schemas.settings import analysis, bases, funds, products

# These have another type in the file, and are converted when the product is built.
DERIVED = {"states", "per", "start", "stop", "at", "indexation", "premium_indexation"}


@pytest.mark.parametrize(
    ("section", "kind"),
    [
        (bases.ExpenseSettings, engine.Expenses),
        (products.TermSettings, engine.Terms),
        (products.ProductSettings, engine.Options),
        (products.AnnuitySettings, engine.Annuity),
        (products.LumpSumSettings, engine.LumpSum),
        (products.TransitionSumSettings, engine.OnTransition),
        (analysis.DeclaredSettings, Bonus),
        (funds.ContributionDividends, Contribution),
    ],
)
def test_the_file_and_the_engine_have_the_same_defaults(section, kind):
    in_engine = {f.name: f.default for f in fields(kind) if f.default is not MISSING}
    shared = (in_engine.keys() & section.model_fields.keys()) - DERIVED
    assert shared
    assert {name: section.model_fields[name].default for name in shared} == {
        name: in_engine[name] for name in shared
    }
