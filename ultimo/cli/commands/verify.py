"""Recomputing the published examples on the installed package."""

import math

import typer

app = typer.Typer()


@app.command()
def verify() -> None:
    """Recompute the source texts' examples. Exits with 1 if a figure is missed."""
    from ultimo.verification import all_figures

    figures = list(all_figures())
    rows = [("source", "quantity", "origin", "expected", "obtained", "tolerance", "")]
    for figure in figures:
        digits = max(-math.floor(math.log10(figure.tolerance or 1e-12)), 0)
        expected, obtained = (f"{x:z,.{digits}f}" for x in (figure.expected, figure.obtained))
        verdict = "ok" if figure.is_met else "MISSED"
        labels = (figure.source, figure.quantity, figure.origin)
        rows.append((*labels, expected, obtained, f"{figure.tolerance:.2g}", verdict))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, "<<<>>><", widths, strict=True)
        print("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())
    met = sum(figure.is_met for figure in figures)
    printed = sum(figure.is_printed for figure in figures)
    print(
        f"\nExpected values: {printed} printed in a text, and {len(figures) - printed} recomputed "
        "independently from a text's model."
    )
    print(f"{met} of {len(figures)} figures are within tolerance.")
    if met < len(figures):
        raise typer.Exit(1)
