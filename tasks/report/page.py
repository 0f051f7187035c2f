"""The report's page: one HTML file with no script and nothing to fetch."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jinja2

from ultimo.data.store.version import Version
from ultimo.tasks.report.charts import Chart
from ultimo.tasks.report.listing import Listing
from ultimo.tasks.report.official_status import standing
from ultimo.tasks.report.sections import SECTIONS, Parts


@dataclass(frozen=True)
class _Section:
    title: str
    parts: list[Chart | Listing]
    failure: str = ""


def render(version: Version) -> str:
    """Return a version's report as HTML. All text is escaped, by the template or the charts."""
    sections = [_section(title, parts, version) for title, parts in SECTIONS.items()]
    rows = next(row for row in version.manifest["reconciliation"] if row["measure"] == "rows")
    return _template().render(
        version=version,
        manifest=version.manifest,
        remarks=standing(version),
        rows=rows,
        passed=version.table("checks")["passed"].to_list(),
        sections=[section for section in sections if section.parts or section.failure],
    )


def _section(title: str, parts: Callable[[Version], Parts], version: Version) -> _Section:
    """Build a section. If that fails, the section shows the error in place of its parts."""
    try:
        found = list(parts(version))
    except OSError:
        raise
    except Exception as error:  # a chart that cannot be drawn must not cost the quarter's results
        return _Section(title, [], f"{type(error).__name__}: {error}")
    return _Section(title, [p for p in found if p and (isinstance(p, Chart) or len(p.frame))])


@cache
def _template() -> jinja2.Template:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    ).get_template("page.html")
