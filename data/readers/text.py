"""From a file's bytes to UTF-8 text, whatever it was saved as."""

import codecs
import gzip
import re
import zlib
from dataclasses import dataclass
from pathlib import Path

from ultimo.schemas.faults import InputError, fault
from ultimo.schemas.limits import MEGABYTE

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE = 1 << 20
_UTF8_LETTER = re.compile(rb"[\xc3-\xd1][\x80-\xbf]|[\xe2-\xed][\x80-\xbf]{2}")


@dataclass(frozen=True)
class Text:
    """UTF-8 without a byte-order mark. ``guessed`` names the encoding if nothing stated it."""

    utf8: bytes
    guessed: str | None = None


def read_bytes(path: Path, limit: int, first: int = -1) -> bytes:
    """A file's content or its ``first`` bytes, unless the file is larger than ``limit``.

    A file that is compressed with gzip is unpacked.
    """
    try:
        if not path.is_file():
            raise InputError(fault(path, "is not a file" if path.exists() else "does not exist"))
        if (size := path.stat().st_size) > limit:
            rule = f"has {size / MEGABYTE:,.0f} MB, above the limit of {limit // MEGABYTE:,} MB"
            raise InputError(fault(path, f"{rule} for this kind of file"))
        if is_gzip(path):
            return _unpacked(path, limit, first)
        with path.open("rb") as file:
            return file.read(first)
    except OSError as error:
        raise InputError(fault(path, f"cannot be read: {error.strerror}")) from None


def is_gzip(path: Path) -> bool:
    """Whether a file is compressed with gzip, whatever its name."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _unpacked(path: Path, limit: int, first: int) -> bytes:
    pieces: list[bytes] = []
    try:
        with gzip.open(path) as file:
            if first >= 0:
                return file.read(first)
            while piece := file.read(MEGABYTE):
                pieces.append(piece)
                if (len(pieces) - 1) * MEGABYTE >= limit:
                    rule = f"unpacks to more than the limit of {limit // MEGABYTE:,} MB"
                    raise InputError(fault(path, f"{rule} for this kind of file"))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        rule = f"is compressed with gzip, but is cut short or damaged ({error}); copy it again"
        raise InputError(fault(path, rule)) from None
    return b"".join(pieces)


def stated_encoding(data: bytes, encoding: str | None) -> str | None:
    """Return the encoding that a file's first bytes or the setting state, if they do."""
    stated = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    return stated or _unmarked_utf16(data[:1000])


def decode(data: bytes, path: Path, encoding: str | None = None) -> Text:
    """A byte-order mark decides, then ``encoding``, then UTF-8 if that fits, then a guess."""
    stated = stated_encoding(data, encoding)
    if not stated and data.isascii():
        return Text(data)
    try:
        text = data.decode(stated or "utf-8")
    except UnicodeError as error:
        at = getattr(error, "start", 0)
        if stated:
            line = data.count(b"\n", 0, at) + 1
            rule = f"is not {stated} text at line {line}; save it again as UTF-8, or set encoding"
            raise InputError(fault(path, rule)) from None
        guess = _guess(data[max(at - 1000, 0) : at + _SAMPLE])
        if guess == "cp1252" and _is_mostly_utf8(data[: at + _SAMPLE]):
            line = data.count(b"\n", 0, at) + 1
            rule = f"mixes UTF-8 with another encoding at line {line}; save it again as UTF-8"
            raise InputError(fault(path, f"{rule}, or set encoding")) from None
        return Text(data.decode(guess, errors="replace").encode(), guess)
    return Text(text.removeprefix("\ufeff").encode())


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(sample: bytes) -> bool:
    return len(_UTF8_LETTER.findall(sample)) >= sample.decode(errors="replace").count("\ufffd")


def _guess(sample: bytes) -> str:
    """Western text has its accents singly, and too few of them for a detector to go by."""
    words = re.findall(rb"[^\s,;|]*[\x80-\xff][^\s,;|]*", sample)
    if sum(bool(re.search(rb"[\x80-\xff]{3}", word)) for word in words) <= len(words) / 4:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(words[:2000]), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
