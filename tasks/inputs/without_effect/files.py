"""Settings for reading a file, such as ``sheet``, that do not apply to that file's format."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from ultimo.data.readers.files import format_of
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.inputs.without_effect.sections import given

_FORMATS = {"sheet": ("workbook",), "separator": ("text",), "encoding": ("text", "xml")}


def idle_keys(
    settings: ValuationSettings, paths: Mapping[str, Sequence[Path]]
) -> Iterator[tuple[str, str]]:
    """Yield each key that its file's format ignores, and why. ``paths`` has each input's files."""
    for place, source in settings.find(Source):
        for key in given(source, *_FORMATS):
            found = [format_of(path) for path in paths[source.input_name] if path.exists()]
            if found and set(found).isdisjoint(_FORMATS[key]):
                reason = f"it is for the format {_FORMATS[key][0]}, and the file's is {found[0]}"
                yield f"{place}.{key}", reason
