"""Keys of reading that do not apply to the format of the file that they are given for."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from ultimo.data.readers.files import format_of
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.inputs.without_effect.sections import given

_FORMATS = {"sheet": ("workbook",), "separator": ("text",), "encoding": ("text", "xml")}


def idle_keys(settings: ValuationSettings, paths: Mapping[str, Path]) -> Iterator[tuple[str, str]]:
    """Yield each such key and the reason. ``paths`` has the file behind each stored input."""
    for place, source in settings.find(Source):
        path = paths[source.input_name]
        for key in given(source, *_FORMATS):
            if path.exists() and (found := format_of(path)) not in _FORMATS[key]:
                reason = f"it is for the format {_FORMATS[key][0]}, and the file's is {found}"
                yield f"{place}.{key}", reason
