"""Reading a file's cells as they are."""

from pathlib import Path

import polars as pl

from ultimo.schemas.faults import InputError, fault

ROW = "row"


def read_cells(path: Path) -> pl.DataFrame:
    """A Parquet file's columns, or a CSV file's as text, after a ``row`` number.

    Rows are numbered as the user sees them: a CSV file's header is row 1.
    """
    if not path.is_file():
        raise InputError(fault(path, "does not exist"))
    kind = path.suffix.lower()
    if kind not in (".parquet", ".csv"):
        raise InputError(fault(path, "must be a .parquet or .csv file"))
    try:
        if kind == ".parquet":
            cells = pl.read_parquet(path, glob=False)
        else:
            cells = pl.read_csv(path, infer_schema=False, glob=False)
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(fault(path, f"cannot be read: {str(error).splitlines()[0]}")) from None
    cells = cells.rename({ROW: f"{ROW} (file)"}, strict=False)
    return cells.with_row_index(ROW, 2 if kind == ".csv" else 1)
