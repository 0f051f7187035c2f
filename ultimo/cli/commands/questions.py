"""Commands that answer why: what changed between two versions, and how a policy's value arises."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from ultimo.cli.choosing import AtDate, Name, Number, Output, Which
from ultimo.cli.options import DEFAULT_STORE, StoreFolder

if TYPE_CHECKING:
    from ultimo.tasks.versions.explain import Derivation, Explanation

app = typer.Typer()

_NOT_SHOWN = ("row", "policy_id", "exact_age")
_LEGEND = """\
A row runs to the next; in_force, discount and reserve are at its start. A q is the probability of
that transition within the row if no other competed. Cash flows are expected, each discounted from
its own date in present_value. A reserve is for a life then in that state. Amounts include count."""


@app.command()
def diff(
    old: Annotated[
        str | None, typer.Argument(help="A version; left out, the official one before NEW.")
    ] = None,
    new: Annotated[str | None, typer.Argument(help="A version; left out, the newest.")] = None,
    store: StoreFolder = DEFAULT_STORE,
    name: Name = None,
    date: AtDate = None,
) -> None:
    """Show what changed between two versions, in inputs, settings and results."""
    from ultimo.cli.summary import print_listing
    from ultimo.data.store.naming import pair_of
    from ultimo.tasks.versions.diff import compare

    before, after = pair_of(store, old, new, name, date)
    if before is None:
        print(f"No version comes before {after}, so there is nothing to compare.")
        return
    for label, version in (("Old", before), ("New", after)):
        print(f"{label}: {version}{'' if version.official else ' (unofficial)'}")
    print()
    for title, listings in compare(before, after).items():
        print(f"{title.upper()}{'' if listings else ': no difference'}\n")
        for listing in listings:
            print_listing(listing)


@app.command()
def explain(
    policy: Annotated[str, typer.Argument(help="The policy's id.", show_default=False)],
    which: Which = None,
    store: StoreFolder = DEFAULT_STORE,
    name: Name = None,
    date: AtDate = None,
    version: Number = None,
    steps: Annotated[
        bool, typer.Option("--steps", help="A row for each step of the solver, not each year.")
    ] = False,
    output: Output = None,
) -> None:
    """Show one policy's rates, cash flows and reserves, adding up to its published values."""
    from ultimo.cli.summary import print_heading
    from ultimo.data.store.export import export
    from ultimo.data.store.naming import find_version
    from ultimo.tasks.versions import explain as explaining

    found = find_version(store, which, name, date, version)
    explanation = explaining.explain(found, policy.strip(), every_step=steps)
    if output:
        export(output, {"explanation": explanation.rows})
    print_heading(found)
    _print_policy(explanation)
    for derivation in explanation.derivations:
        _print_derivation(derivation, with_rows=not output)
    print(f"Wrote {output}" if output else _LEGEND)
    if not all(derivation.agrees for derivation in explanation.derivations):
        release = found.manifest["packages"]["ultimo"]
        advice = f"Run 'ultimo check', and explain it with Ultimo {release}, which published it."
        print(f"This does not add up to the published value. {advice}", file=sys.stderr)
        raise typer.Exit(1)


def _print_policy(explanation: "Explanation") -> None:
    import polars as pl

    from ultimo.cli.summary import print_frame

    facts = [
        ("issue age as valued" if name == "age" else name, _text(value))
        for name, value in explanation.policy.items()
        if name not in _NOT_SHOWN
    ]
    frame = pl.DataFrame(facts, ["Item", "Value"], orient="row")
    print_frame(frame, f"Policy {explanation.policy['policy_id']}")


def _text(value: object) -> str:
    return f"{value:z,.10g}" if isinstance(value, float) else str(value)


def _print_derivation(derivation: "Derivation", *, with_rows: bool) -> None:
    """Print how one value arises, and compare the sum of its rows with the published value."""
    import polars as pl

    from ultimo.cli.summary import print_listing
    from ultimo.tasks.report.listing import Listing, money_format, words
    from ultimo.vocabulary import CATEGORY_COLUMNS

    rows, measure = derivation.rows, words(derivation.measure)
    if with_rows:
        shares = ["in_force", "discount", *(name for name in rows.columns if name[:2] == "q_")]
        formats = {"age": "z.2f", "second_age": "z.2f", **dict.fromkeys(shares, "z.6f")}
        times = pl.Series("time", [f"{time:z.4f}".rstrip("0").rstrip(".") for time in rows["time"]])
        total = rows.select(
            pl.sum(*CATEGORY_COLUMNS.values(), "present_value"), time=pl.lit("Total")
        )
        frame = pl.concat([rows.with_columns(times), total], how="diagonal")
        title = f"{measure}, on the basis '{derivation.basis}'"
        print_listing(Listing(title, frame, formats=formats, has_total=True))
    form = money_format(min(abs(derivation.total), 1e6))
    published = "not in this version"
    if derivation.published is not None:
        published = format(derivation.published, form)
    print(f"{measure}: the rows add up to {derivation.total:{form}}; published: {published}\n")
