"""Keys of reading that do not apply to the format of the file that they are given for."""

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
    """Yield each such key and the reason. ``paths`` has the files behind each stored input."""
    for place, source in settings.find(Source):
        for key in given(source, *_FORMATS):
            found = [format_of(path) for path in paths[source.input_name] if path.exists()]
            if found and set(found).isdisjoint(_FORMATS[key]):
                reason = f"it is for the format {_FORMATS[key][0]}, and the file's is {found[0]}"
                yield f"{place}.{key}", reason
