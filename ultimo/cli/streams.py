"""The encoding of standard output and standard error."""

import io
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress


@contextmanager
def unicode_output() -> Iterator[None]:
    """Let both streams take any text for the time being, whatever the system's code page is.

    A file or a pipe gets UTF-8. A terminal keeps its own encoding, and shows a letter that this
    lacks as an escape such as ``\\u0141``.
    """
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if not isinstance(stream, io.TextIOWrapper):
                continue
            stack.callback(_restore, stream, stream.encoding, stream.errors)
            if stream.isatty():
                stream.reconfigure(errors="backslashreplace")
            else:
                # A path that is not valid text keeps its bytes where Python has arranged that.
                keeps_bytes = stream.errors == "surrogateescape"
                errors = "surrogateescape" if keeps_bytes else "backslashreplace"
                stream.reconfigure(encoding="utf-8", errors=errors)
        yield


def _restore(stream: io.TextIOWrapper, encoding: str, errors: str | None) -> None:
    """Give a stream its own encoding back, unless it or the other end of its pipe is closed."""
    with suppress(OSError, ValueError):
        stream.reconfigure(encoding=encoding, errors=errors)
