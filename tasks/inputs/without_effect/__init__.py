"""Warnings about settings and portfolio columns that are accepted but can change no result.

Each module finds those of one part of the inputs, and yields the key and the reason. What merely
lies idle this quarter, such as a product without policies or an initial expense without new
business, is not reported. The portfolio is read in a fixed number of passes.
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ultimo.tasks.builders.products import example_products
from ultimo.tasks.inputs.stored_portfolio import StoredPortfolio
from ultimo.tasks.inputs.without_effect import bases, columns, files, products, sections
from ultimo.tasks.runtime.task_io import Setup


def without_effect(
    setup: Setup, policies: StoredPortfolio, paths: Mapping[str, Sequence[Path]]
) -> Iterator[tuple[str, str]]:
    """Yield a warning, as its subject and message, for each input that has no effect."""
    built = dict(example_products(setup.settings))
    for key, reason in (
        *files.idle_keys(setup.settings, paths),
        *sections.idle_keys(setup),
        *bases.idle_keys(setup, built),
        *products.idle_keys(setup, built),
        *products.idle_in_this_book(setup, policies.scan()),
    ):
        yield key, f"has no effect: {reason}"
    yield from columns.idle_columns(setup, built, policies)
