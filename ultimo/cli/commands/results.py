"""Commands that list, show, approve and check published versions."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ultimo.cli.choosing import AtDate, Name, Number, Output, Which
from ultimo.cli.options import DEFAULT_STORE, StoreFolder

app = typer.Typer()

_ROWS_SHOWN = 20


class Format(StrEnum):
    """How ``show`` prints a table."""

    text = "text"
    csv = "csv"


@app.command()
def versions(store: StoreFolder = DEFAULT_STORE, name: Name = None, date: AtDate = None) -> None:
    """List the published versions, and which are the latest and the approved."""
    import polars as pl

    from ultimo.api import open_store
    from ultimo.cli.summary import print_frame
    from ultimo.data.store.pointers import pointers_to
    from ultimo.tasks.report.official_status import departures

    rows = []
    for version in open_store(store).versions(name, date):
        manifest, run = version.manifest, version.manifest["run"]
        status = [*([] if version.official else ["unofficial"]), *pointers_to(version)]
        remarks = [*departures(version), run["reason"]]
        rows.append(
            {
                "Name": version.name,
                "Date": manifest["date"],
                "Version": manifest["version"],
                "Status": ", ".join(status) or "superseded",
                "Published (UTC)": manifest["created"][:16].replace("T", " "),
                "Market value": manifest["control_totals"].get("market_value"),
                "Remarks": "; ".join(filter(None, remarks)),
            }
        )
    if rows:
        print_frame(pl.DataFrame(rows, infer_schema_length=None))
    else:
        print(f"No {'such ' if name or date else ''}version in {store}.")


@app.command()
def show(
    what: Annotated[
        list[str] | None,
        typer.Argument(help="A table, a version, or both.", metavar="[TABLE] [VERSION]"),
    ] = None,
    store: StoreFolder = DEFAULT_STORE,
    name: Name = None,
    date: AtDate = None,
    version: Number = None,
    output: Output = None,
    style: Annotated[Format, typer.Option("--format", help="csv prints all rows.")] = Format.text,
    rows: Annotated[int, typer.Option(min=0, help="Rows of text; 0 for all.")] = _ROWS_SHOWN,
) -> None:
    """Show a version's totals or one of its tables, or export them to CSV or Excel."""
    from ultimo.cli.choosing import version_and_table
    from ultimo.cli.summary import print_frame, print_heading, print_summary
    from ultimo.data.store.export import export, for_csv
    from ultimo.schemas.faults import InputError, fault

    found, table = version_and_table(store, what or [], name, date, version)
    if output:
        export(output, {name: found.table(name) for name in ([table] if table else found.tables)})
        print_heading(found)
        print(f"Wrote {output}")
    elif style == Format.csv:
        if table is None:
            raise InputError(fault("--format csv", f"needs one of {', '.join(found.tables)}"))
        print_heading(found, sys.stderr)
        frame = for_csv(found.table(table))
        sys.stdout.write(frame.clear().write_csv())
        sys.stdout.writelines(part.write_csv(include_header=False) for part in frame.iter_slices())
    elif table:
        total = found.manifest["tables"][table]["rows"]
        note = f"The first {rows:,} of {total:,} rows; --rows 0 shows all, --output exports them."
        print_heading(found)
        frame = found.scan(table).head(rows or total).collect()
        print_frame(frame, table, note if len(frame) < total else "")
    else:
        print_summary(found)
        print(f"Tables: {', '.join(found.tables)}")


@app.command()
def report(
    which: Which = None,
    store: StoreFolder = DEFAULT_STORE,
    name: Name = None,
    date: AtDate = None,
    version: Number = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Copy it there.")] = None,
    browse: Annotated[bool, typer.Option("--open", help="Open it in a browser.")] = False,
) -> None:
    """Print the path of a version's HTML report."""
    import webbrowser

    from ultimo.cli.summary import print_heading
    from ultimo.data.files import replacing
    from ultimo.data.store.export import check_destination
    from ultimo.data.store.naming import find_version

    found = find_version(store, which, name, date, version)
    print_heading(found, sys.stderr)
    path = found.report
    if output:
        check_destination(output)
        with replacing(output) as draft:
            draft.write_bytes(path.read_bytes())
    print(output or path)
    if browse:
        webbrowser.open((output or path).resolve().as_uri())


@app.command()
def approve(
    which: Which = None,
    store: StoreFolder = DEFAULT_STORE,
    name: Name = None,
    date: AtDate = None,
    version: Number = None,
    by: Annotated[str | None, typer.Option(help="Who approves; left out, your login.")] = None,
    note: Annotated[str, typer.Option(help="A remark for the record.")] = "",
    replace: Annotated[bool, typer.Option("--replace", help="Replace an approval.")] = False,
    unofficial: Annotated[
        bool, typer.Option("--unofficial", help="Allow a partial, stressed or altered run.")
    ] = False,
) -> None:
    """Make a version the approved one of its date, after verifying its checksums."""
    import getpass

    from ultimo.data.store import pointers
    from ultimo.data.store.naming import find_version

    found = find_version(store, which, name, date, version, guess_name=False)
    approver = by or getpass.getuser()
    pointers.approve(found, approver, note, replace=replace, unofficial=unofficial)
    print(f"{found} is approved by {approver}.")
    if warnings := found.manifest["warnings"]:
        print(f"Its report lists warnings: {len(warnings):,}.")


@app.command()
def check(
    which: Annotated[
        str | None, typer.Argument(help="A version; left out, all.", metavar="[VERSION]")
    ] = None,
    store: StoreFolder = DEFAULT_STORE,
    name: Name = None,
    date: AtDate = None,
    repair: Annotated[
        bool, typer.Option("--repair", help="Point latest.json at the newest official version.")
    ] = False,
) -> None:
    """Verify the store's checksums and pointers; exit 1 if anything has changed."""
    from ultimo.data.store.audit import audit
    from ultimo.data.store.naming import find_version

    if which:
        found = find_version(store, which, name, date)
        findings = iter([(str(found.path), found.check())])
    else:
        findings = audit(store, name, date, repair=repair)
    is_whole = True
    for subject, damage in findings:
        print(f"{subject}: {'DAMAGED' if damage else 'ok'}", *damage, sep="\n  ")
        is_whole = is_whole and not damage
    if not is_whole:
        raise typer.Exit(1)
