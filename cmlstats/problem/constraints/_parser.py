"""Read constraint and expression strings. Nothing is ever evaluated as Python."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

from cmlstats._errors import ParseError, suggestion
from cmlstats._limits import MOST_CHARACTERS, MOST_NESTING
from cmlstats.problem.constraints._expression import (
    FUNCTION_ALIASES,
    FUNCTIONS,
    Call,
    Column,
    Expression,
    Number,
    Parameter,
    Power,
    Product,
    Sum,
)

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

_COMPARISONS = ("<=", ">=", "==")
_CONSTANTS = {"pi": math.pi, "π": math.pi}
_SUPERSCRIPTS = {"²": 2.0, "³": 3.0}
_WHOLE_NAME = re.compile(r"[\w.:]+(?:\([^()]*\)|\[[^\[\]]*\]|[\w.:])*")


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
        if len(text) > MOST_CHARACTERS:
            fail(
                text, MOST_CHARACTERS, f"The string is longer than {MOST_CHARACTERS:,} characters."
            )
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


class Comparison(NamedTuple):
    left: Expression
    operator: str
    right: Expression
    label: str


class Parser:
    """Reads strings over the given parameter names and, for regressions, data columns."""

    def __init__(
        self,
        parameters: Sequence[str],
        columns: Sequence[str] = (),
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self._leaves: dict[str, Expression] = {name: Column(name) for name in columns}
        self._leaves.update({name: Parameter(i) for i, name in enumerate(parameters)})
        self._aliases = aliases or {}
        self._leaves.update({alias: self._leaves[name] for alias, name in self._aliases.items()})
        self._vocabulary = Vocabulary(self._leaves)

    def expression(self, text: str) -> Expression:
        """Read one expression, such as ``"educ / exper"``."""
        reader = _Reader(text, self._vocabulary.tokens(text), self._leaves)
        expression = reader.sum()
        if reader.token.kind != "end":
            reader.unexpected("an operator or the end of the expression")
        return expression

    def comparisons(self, text: str) -> list[Comparison]:
        """Read comma-separated chains of comparisons, such as ``"0 <= a <= b, c = 1"``."""
        reader = _Reader(text, self._vocabulary.tokens(text), self._leaves)
        found = reader.chain()
        while reader.accept(",") and reader.token.kind != "end":
            found += reader.chain()
        if reader.token.kind != "end":
            reader.unexpected("an operator, a comma or the end of the constraint")
        return found

    def hypotheses(self, text: str) -> list[Comparison]:
        """The same, where as in statsmodels ``"a"`` means ``"a = 0"``, and brackets may group."""
        reader = _Reader(text, self._vocabulary.tokens(text, names_first=True), self._leaves)
        found = reader.hypotheses()
        if reader.token.kind != "end":
            reader.unexpected("an operator, a comma or the end of the hypothesis")
        return found

    def names_in(self, text: str) -> list[str]:
        """The known names that `text` uses, in order of appearance."""
        tokens = self._vocabulary.tokens(text)
        names = (token.text for token in tokens if token.kind == "name")
        return list(dict.fromkeys(self._aliases.get(name, name) for name in names))


class _Reader:
    """Recursive descent over one string."""

    def __init__(self, text: str, tokens: list[Token], leaves: dict[str, Expression]) -> None:
        self.text, self.tokens, self.leaves = text, tokens, leaves
        self.at = self.depth = 0

    @property
    def token(self) -> Token:
        return self.tokens[self.at]

    def accept(self, *signs: str) -> str | None:
        token = self.token
        if token.kind == "sign" and token.text in signs:
            self.at += 1
            return token.text
        return None

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.token
        if token.text == "!=":
            fail(self.text, token.start, "'Not equal' cannot be a constraint: use <=, >= or ==.")
        if self.at and self.tokens[self.at - 1].kind == "name" and token.text in tuple("[(:."):
            self.unknown(self.tokens[self.at - 1])
        found = "the end" if token.kind == "end" else repr(self.text[token.start : token.stop][:40])
        fail(self.text, token.start, f"Expected {wanted} but found {found}.")

    def unknown(self, token: Token) -> NoReturn:
        whole = _WHOLE_NAME.match(self.text[token.start : token.start + 200])
        name = whole.group() if whole else token.text
        hint = suggestion(name, self.leaves)
        if "(" in name and not any("(" in leaf for leaf in self.leaves):
            hint = suggestion(name.split("(")[0], FUNCTIONS)
        fail(self.text, token.start, f"Unknown name {name!r}. {hint}")

    def hypotheses(self) -> list[Comparison]:
        found = self.hypothesis()
        while self.accept(",") and self.token.kind != "end":
            found += self.hypothesis()
        return found

    def hypothesis(self) -> list[Comparison]:
        if not self.opens_group():
            return self.chain(or_zero=True)
        self.descend()
        self.accept("(")
        found = self.hypotheses()
        if not self.accept(")"):
            self.unexpected("an operator, a comma or ')'")
        self.depth -= 1
        return found

    def opens_group(self) -> bool:
        """Whether a bracket comes next that holds a comparison or a comma, as no algebra does."""
        depth = 0
        for at in range(self.at, len(self.tokens)):
            sign = self.tokens[at].text if self.tokens[at].kind == "sign" else ""
            depth += (sign == "(") - (sign == ")")
            if depth <= 0 or sign in (",", *_COMPARISONS):
                break
        return depth > 0

    def descend(self) -> None:
        if self.depth > MOST_NESTING:
            fail(self.text, self.token.start, f"Nesting is deeper than {MOST_NESTING} levels.")
        self.depth += 1

    def chain(self, or_zero: bool = False) -> list[Comparison]:
        left, left_text = self.side()
        found = []
        while operator := self.accept(*_COMPARISONS):
            right, right_text = self.side()
            found.append(Comparison(left, operator, right, f"{left_text} {operator} {right_text}"))
            left, left_text = right, right_text
        if not found and or_zero:
            return [Comparison(left, "==", Number(0.0), f"{left_text} == 0")]
        if not found:
            self.unexpected("an operator or a comparison (<=, >= or ==)")
        return found

    def side(self) -> tuple[Expression, str]:
        start = self.token.start
        expression = self.sum()
        return expression, " ".join(self.text[start : self.tokens[self.at - 1].stop].split())

    def sum(self) -> Expression:
        terms = [(1.0, self.product())]
        while sign := self.accept("+", "-"):
            terms.append((1.0 if sign == "+" else -1.0, self.product()))
        return Sum(tuple(terms)) if len(terms) > 1 else terms[0][1]

    def product(self) -> Expression:
        factors = [(False, self.signed_power())]
        while sign := self.accept("*", "/"):
            factors.append((sign == "/", self.signed_power()))
        return Product(tuple(factors)) if len(factors) > 1 else factors[0][1]

    def signed_power(self) -> Expression:
        self.descend()
        negative = False
        while sign := self.accept("+", "-"):
            negative ^= sign == "-"
        value = self.atom()
        if superscript := self.accept(*_SUPERSCRIPTS):
            value = Power(value, Number(_SUPERSCRIPTS[superscript]))
        elif self.accept("**"):
            value = Power(value, self.signed_power())
        self.depth -= 1
        return Sum(((-1.0, value),)) if negative else value

    def atom(self) -> Expression:
        if self.accept("("):
            return self.bracketed()
        token = self.token
        if token.kind in ("sign", "end"):
            self.unexpected("a name, a number or '('")
        if (function := self.function()) is not None:
            return Call(function, self.bracketed())
        self.at += 1
        if token.kind == "name":
            return self.leaves[token.text]
        if token.kind == "number":
            value = float(token.text.replace("−", "-"))
            if not math.isfinite(value):
                fail(self.text, token.start, "The number is too large.")
            return Number(value)
        if token.text not in _CONSTANTS:
            self.unknown(token)
        return Number(_CONSTANTS[token.text])

    def function(self) -> str | None:
        """Consume ``name(`` or ``np.name(`` if that is what comes next."""
        ahead = [token.text for token in self.tokens[self.at : self.at + 4]]
        skip = 2 if ahead[:2] == ["np", "."] else 0
        name = FUNCTION_ALIASES.get(ahead[skip], ahead[skip])
        if name in FUNCTIONS and ahead[skip + 1 : skip + 2] == ["("]:
            self.at += skip + 2
            return name
        return None

    def bracketed(self) -> Expression:
        inner = self.sum()
        if not self.accept(")"):
            self.unexpected("an operator or ')'")
        return inner
