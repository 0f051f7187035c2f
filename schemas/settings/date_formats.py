"""The keys that say how a file spells its dates."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

_CODES = {"yyyy": "%Y", "yy": "%y", "mmmm": "%B", "mmm": "%b", "mon": "%b", "mm": "%m", "dd": "%d"}


def as_strptime(spelt: str) -> str:
    """A format such as DD/MM/YYYY in the codes of ``strptime``, unless it is in them already."""
    if "%" in spelt:
        return spelt
    return re.sub("|".join(_CODES), lambda found: _CODES[found[0].lower()], spelt, flags=re.I)


def _whole_date(spelt: str) -> str:
    codes = as_strptime(spelt)
    parts = "".join(re.findall("%(.?)", codes)).translate(str.maketrans("ybB", "Ymm"))
    is_known = re.fullmatch(r"(%[dmyYjbBHMSIpf]|[^%a-zA-Z]|T)*", codes)
    is_whole = set(parts) >= {"Y", "m"} or set(parts) >= {"Y", "j"}
    if not is_known or not is_whole or len(set(parts)) < len(parts):
        raise ValueError('must show year, month and day once, as "DDMMYYYY" and "%d.%m.%y" do')
    return spelt


DateFormat = Annotated[str, AfterValidator(_whole_date)]
Pivot = Annotated[int, Field(strict=True, ge=1800, le=2200)]
"""The first of the hundred years that a two-digit year may mean."""
