"""Split a constraint string into numbers, signs, words and known names."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple, NoReturn

from cmlstats._errors import ParseError, suggestion

MAX_LENGTH = 100_000

_PIECE = re.compile(
    r"(?P<quoted>`[^`]*`)"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    r"|(?P<word>[^\W0-9²³](?:[^\W²³]|[\u0300-\u036f])*)"
    r"|(?P<sign>\*\*|[<>=!]=|=[<>]|\S)"
)
_SPELLINGS = {
    **dict.fromkeys(["<", "=<", "≤", "⩽", "≦", "＜"], "<="),
    **dict.fromkeys([">", "=>", "≥", "⩾", "≧", "＞"], ">="),
    **dict.fromkeys(["=", "＝"], "=="),
    **dict.fromkeys(["−", "–", "—", "‐", "‑", "－"], "-"),
    **dict.fromkeys(["×", "·", "⋅", "∗"], "*"),
    **dict.fromkeys([";", "，"], ","),
    **{"÷": "/", "⁄": "/", "^": "**", "≠": "!=", "＋": "+", "（": "(", "）": ")"},
}
_OPERATORS = {"+", "-", "*", "/", "**", "<=", ">=", "==", ","}


class Token(NamedTuple):
    kind: str  # name, number, word, sign or end
    text: str
    start: int
    stop: int


def fail(text: str, position: int, problem: str) -> NoReturn:
    """Raise a ParseError that shows the place."""
    first = max(0, position - 40)
    excerpt = "".join(c if c.isprintable() else " " for c in text[first : position + 40])
    raise ParseError(
        f"{problem}\nAt position {position}:\n    {excerpt}\n    {' ' * (position - first)}^",
        position,
    )


def _pieces(text: str) -> list[Token]:
    return [
        Token(match.lastgroup or "", unicodedata.normalize("NFC", match.group()), *match.span())
        for match in _PIECE.finditer(text)
    ]


def _key(piece: Token) -> str:
    return "'" if piece.text == '"' else piece.text


class Vocabulary:
    """The names a string may use. They match whatever the spacing, and the longest wins."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._known = set(self.names)
        self._tree: dict[str | None, Any] = {}
        for name in self.names:
            node = self._tree
            for piece in _pieces(name):
                node = node.setdefault(_key(piece), {})
            node.setdefault(None, []).append(name)

    def tokens(self, text: str, names_first: bool = False) -> list[Token]:
        """The tokens of `text`, ending with one of kind "end".

        With `names_first`, what is both a name and arithmetic, such as ``0/1``, is the name.
        """
        if len(text) > MAX_LENGTH:
            fail(text, MAX_LENGTH, f"The string is longer than {MAX_LENGTH:,} characters.")
        pieces, tokens, at = _pieces(text), [], 0
        while at < len(pieces):
            piece = pieces[at]
            name, used = self._longest_name(text, pieces, at, names_first)
            if name is not None:
                tokens.append(Token("name", name, piece.start, pieces[at + used - 1].stop))
            elif piece.kind == "quoted":
                tokens.append(piece._replace(kind="name", text=self._quoted(text, piece)))
            else:
                tokens.append(piece._replace(text=_SPELLINGS.get(piece.text, piece.text)))
            at += used
        return [*tokens, Token("end", "", len(text), len(text))]

    def _quoted(self, text: str, piece: Token) -> str:
        inner = text[piece.start + 1 : piece.stop - 1]
        for spelling in (inner, f"Q({inner!r})"):  # a formula's backticks become Q()
            if spelling in self._known:
                return spelling
        node = self._tree
        for part in _pieces(inner):
            node = node.get(_key(part), {})
        if len(node.get(None, ())) != 1:
            fail(text, piece.start, f"Unknown name {inner!r}. {suggestion(inner, self.names)}")
        return str(node[None][0])

    def _longest_name(
        self, text: str, pieces: list[Token], at: int, names_first: bool
    ) -> tuple[str | None, int]:
        found: tuple[str | None, int] = (None, 1)
        node, end = self._tree, at
        while end < len(pieces) and _key(pieces[end]) in node:
            node, end = node[_key(pieces[end])], end + 1
            if None not in node:
                continue
            typed = text[pieces[at].start : pieces[end - 1].stop]
            if (names_first and typed in self._known) or not self._reads_as_arithmetic(
                pieces[at:end]
            ):
                if typed not in self._known and len(node[None]) > 1:
                    fail(text, pieces[at].start, f"{typed!r} could mean any of {node[None]}.")
                found = (typed if typed in self._known else node[None][0], end - at)
            elif typed in self._known and end - at > 1:
                fail(
                    text,
                    pieces[at].start,
                    f"{typed!r} is both a name and arithmetic. Put it in backticks for the "
                    "name, or put spaces around the operator for the arithmetic.",
                )
        return found

    def _reads_as_arithmetic(self, pieces: list[Token]) -> bool:
        if len(pieces) == 1:
            return pieces[0].kind != "word"
        operators = [_SPELLINGS.get(piece.text, piece.text) in _OPERATORS for piece in pieces]
        return any(operators) and all(
            is_operator or piece.kind == "number" or piece.text in self._known
            for piece, is_operator in zip(pieces, operators, strict=True)
        )
