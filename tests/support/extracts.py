"""Valuing an extract under some keys of [portfolio], for the tests of its readers."""

import polars as pl
import pytest

from harness import DATE, value
from ultimo import InputError

BASIS = """
[bases.technical]
interest = { effective = 0.02 }
rates.mortality = { law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }
"""
PRODUCTS = """
[products.savings]
template = "endowment"
[products.life]
template = "whole_life"
"""
HEADER = "policy_id,product,issue_age,duration_months,term_years,benefit,premium"
ROW = "savings,40,60,20,100000,4200"


class Extracts:
    """Each call writes its files into a new folder, which is ``folder`` until the next."""

    def __init__(self, root):
        self.root, self.folder, self.calls = root, root, 0

    def write(self, files, keys="", rest=PRODUCTS):
        """The valuation file for one extract ``policies.csv``, or for files by name."""
        self.calls += 1
        self.folder = self.root / str(self.calls)
        self.folder.mkdir()
        for name, content in (
            files if isinstance(files, dict) else {"policies.csv": files}
        ).items():
            if hasattr(content, "write_parquet"):
                (content.write_excel if ".xlsx" in name else content.write_parquet)(
                    self.folder / name
                )
            else:
                data = content.encode() if isinstance(content, str) else content
                (self.folder / name).write_bytes(data)
        keys = keys if keys.startswith("file =") else f'file = "policies.csv"\n{keys}'
        file = self.folder / "valuation.toml"
        text = f'name = "test"\nstages = ["reserves"]\n[portfolio]\n{keys}\n{rest}'
        file.write_text(text + ("" if "[bases." in rest else BASIS), encoding="utf-8")
        return file

    def value(self, *arguments, date=DATE):
        """The published version."""
        return value(self.write(*arguments), date)

    def stored(self, *arguments):
        """The portfolio that is stored."""
        return pl.read_parquet(self.value(*arguments).path / "inputs/portfolio.parquet")

    def refused(self, *arguments):
        """The message of the refusal, without the folder."""
        with pytest.raises(InputError) as error:
            self.value(*arguments)
        return str(error.value).replace(f"{self.folder}/", "")


def reserves(version):
    """The technical reserves by policy."""
    return dict(version.table("policy_values").select("policy_id", "technical_reserve").rows())


def warned(version):
    """All warnings as one text."""
    return "\n".join(version.table("warnings")["message"])


def row_counts(version):
    """The reconciliation's input, set aside and output, by measure."""
    return {measure: tuple(rest) for measure, *rest in version.table("reconciliation").rows()}
