"""Telling which kind of section is meant when the key that tells it is misspelt."""

from collections.abc import Iterable, Mapping
from difflib import SequenceMatcher

from ultimo.schemas.settings.section import Section


def likeliest(keys: Iterable[str], kinds: Mapping[str, type[Section]]) -> str | None:
    """The tag of the kind that fits best, so that its unknown keys get their suggestions.

    None if there is no unknown key: then the telling key is missing, not misspelt.
    """
    keys = list(keys)

    def fit(tag: str) -> float:
        fields = kinds[tag].model_fields
        nearness = (max(SequenceMatcher(None, k.lower(), f).ratio() for f in fields) for k in keys)
        return sum(share for share in nearness if share >= 0.6)

    if all(any(key in kind.model_fields for kind in kinds.values()) for key in keys):
        return None
    return max(kinds, key=fit)
