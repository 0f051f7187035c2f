"""Finding the setups whose rate tables and interest are examined."""

from ultimo.schemas.portfolio import TERMS
from ultimo.tasks.builders.variants import variants_in
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.runtime.task_io import Setup


def chosen_setups(setup: Setup, policies: StoredPortfolio) -> list[Setup]:
    """Return the valuation's setup and, if settings vary by policy, that of each variant."""
    if not (setup.settings.varying or setup.settings.has_second_lives):
        return [setup]
    columns = policies.distinct(
        ["product", "sex", *(n for n in policies.schema if n.startswith(TERMS))]
    )
    return [setup, *(variant.setup for variant in variants_in(setup, columns))]
