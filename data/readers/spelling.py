"""Noticing a misspelt column, which would otherwise give way to a default."""

import re
from collections.abc import Iterable
from difflib import SequenceMatcher

from ultimo.data.readers.grid import key


def misspelt(name: str, unused: Iterable[str]) -> str | None:
    """The fault of an absent column, if one of the file's ``unused`` columns looks like it."""
    twin = next((other for other in unused if _resembles(other, name)), None)
    return twin and (
        f"is missing, but the file has '{twin}'; correct that name, or map it with "
        f'columns = {{ {name} = "{twin}" }}'
    )


def _resembles(theirs: str, ours: str) -> bool:
    """Whether a name is ours with a slip of the hand, or with a unit in brackets."""
    first, second = key(re.sub(r"\s*[(\[].*[)\]]$", "", theirs)), key(ours)
    kept = sum(block.size for block in SequenceMatcher(None, first, second).get_matching_blocks())
    return max(len(first), len(second)) - kept <= (len(second) > 3) + (len(second) > 8)
