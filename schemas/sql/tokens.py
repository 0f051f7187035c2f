"""Cutting an SQL expression into its words, and stepping through them."""

import re
from dataclasses import dataclass
from typing import NoReturn

_TOKEN = re.compile(
    r"""\s*(?:(?P<text>'(?:[^']|'')*')
    |(?P<name>"(?:[^"]|"")+"|`[^`]+`)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?!\w))
    |(?P<word>\w+)
    |(?P<comment>--[^\n]*)
    |(?P<sign><>|!=|<=|>=|==|\|\||::|[-+*/%(),=<>])
    |(?P<other>\S))""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Token:
    """A piece of an expression: a ``text``, quoted ``name``, ``number``, ``word`` or ``sign``.

    The ``value`` of a text or a name is without its quotes.
    """

    kind: str
    value: str

    @property
    def keyword(self) -> str:
        """The word in capitals, or the sign; nothing for a text, a name or a number."""
        return self.value.upper() if self.kind in ("word", "sign") else ""


class Tokens:
    """The tokens of an expression, which are taken one by one. Errors are ``ValueError``."""

    def __init__(self, expression: str) -> None:
        """Split an expression into its tokens."""
        self._left: list[Token] = []
        for found in _TOKEN.finditer(expression):
            kind = str(found.lastgroup)
            value = found[kind]
            if kind in ("text", "name"):
                value = value[1:-1].replace(value[0] * 2, value[0])
            if kind != "comment":
                self._left.append(Token(kind, value))
        if any(token.keyword == "SELECT" for token in self._left):
            raise ValueError("may not hold a subquery; bring in another file's columns with join")
        self._left = [Token("end", ""), *reversed(self._left)]

    @property
    def next(self) -> Token:
        """The token that comes next, without taking it."""
        return self._left[-1]

    def pop(self) -> Token:
        """Take the next token, whatever it is."""
        return self._left.pop() if len(self._left) > 1 else self.next

    def take(self, *keywords: str) -> str:
        """Take and return the next token if it is one of ``keywords``, and else return ""."""
        return self.pop().keyword if self.next.keyword in keywords else ""

    def expect(self, *keywords: str) -> str:
        """Take the next token, which must be one of ``keywords``."""
        return self.take(*keywords) or self.refuse(" or ".join(keywords))

    def refuse(self, wanted: str) -> NoReturn:
        """Raise the error that the next token is not what is ``wanted``."""
        token = self.next
        if token.kind == "end":
            raise ValueError(f"ends where {wanted} must follow")
        hint = ""
        if token.kind == "other" and token.value in "'\"`":
            hint = "; close the quote"
        elif token.kind in ("word", "other"):
            hint = "; put a text in 'single quotes', and a name with spaces or signs in \"double\""
        raise ValueError(f"has {token.value} where {wanted} must follow{hint}")
