"""A formula as its engine parses it, and what the code of each factor does."""

from __future__ import annotations

import ast
import keyword
import re
import sys
from collections.abc import Collection, Iterable
from functools import lru_cache
from itertools import accumulate
from typing import Any

from cmlstats._errors import DataError, InputError, describe
from cmlstats._limits import MOST_CHARACTERS, check_length, check_nesting
from cmlstats.data._engines import Engine, current_engine, engine_called

# Neither is Python, so both are mended or refused before an engine reads the text.
_STRING_OR_BACKTICKS = re.compile(r""""[^"]*"|'[^']*'|`([^`]*)`""")
# patsy lets a transform learn only if it is called by a bare name.
_OUR_PREFIX = re.compile(r"(?<![\w.])(?:cml|cmlstats)\.(?=(?:spline|ordered)\s*\()")
_WORD = re.compile(r"(?<![\w.])[^\W\d]\w*")
_INNERMOST = re.compile(r"(\w\s*)?\(([^()]*)\)|\[[^][]*\]|\{[^{}]*\}")
_FOREIGN = (
    (
        r"\|",
        "| does not bring in fixed effects, random effects or instruments. For a dummy for each "
        "group write + C(group), and for random effects use RandomEffects with groups=. For a "
        "logical or, write I(a | b).",
    ),
    (r"&", "& is no interaction: write a:b for that, or I(a & b) for a logical and."),
    (
        r"\w\s*(\*\*|\^)",
        "a power outside I() only crosses a term with itself: write ** inside it, as in I(x ** 2).",
    ),
    (r"^[^~]*\w[\s>]*-[^~]*~", "- on the left side does not subtract: write I(y - z) for that."),
)

# Methods that answer for a missing value as if it were known.
_COMPARISONS = frozenset(
    ("eq", "ne", "lt", "le", "gt", "ge", "isin", "between", "digitize", "astype")
    + ("contains", "startswith", "endswith", "match", "fullmatch")
)
_READS_MISSING = frozenset(
    ("fillna", "isna", "isnull", "isnan", "notna", "notnull", "nan_to_num", "isfinite")
)


def _quoted(text: str) -> str:
    return _STRING_OR_BACKTICKS.sub(lambda m: m[0] if m[1] is None else f"Q({m[1]!r})", text)


def _label(node: ast.AST) -> Any:
    """The name or column label that the node stands for, if any."""
    if isinstance(node, ast.Name):
        return node.id
    if _calls(node, "Q") and isinstance(node, ast.Call) and len(node.args) == 1:
        try:
            return ast.literal_eval(node.args[0])
        except ValueError:
            return None
    return None


def _constant(node: ast.AST) -> Any:
    return node.value if isinstance(node, ast.Constant) else None


def _calls(node: ast.AST, function: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == function


class Code:
    """The Python expression of one factor.

    Attributes
    ----------
    names : list
        Every name and quoted column label in it.
    column
        The label, if the code is only that, or ``C`` or ``ordered`` of it; otherwise None.
    call, argument
        If the code is a call of a named function: that name, and the first argument's code.
    """

    def __init__(self, text: str) -> None:
        tree = ast.parse(_quoted(text).strip(), mode="eval").body
        self.text, self._nodes = ast.unparse(tree), list(ast.walk(tree))
        labels = (_label(node) for node in self._nodes)
        self.names = list(dict.fromkeys(label for label in labels if label is not None))
        inner = tree.args[0] if isinstance(tree, ast.Call) and tree.args else tree
        self.column = _label(inner if _calls(tree, "C") or _calls(tree, "ordered") else tree)
        self.call = getattr(getattr(tree, "func", None), "id", None)
        self.argument = ast.unparse(inner)
        self.methods = {node.attr for node in self._nodes if isinstance(node, ast.Attribute)}
        self.functions = {
            node.func.id
            for node in self._nodes
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        }

    @property
    def has_caret(self) -> bool:
        return any(isinstance(node, ast.BitXor) for node in self._nodes)

    def labels_read_from(self, table: str) -> list[Any]:
        """For each use of a variable: the label in ``table.a`` or ``table["a"]``, or else None."""
        return [
            node.attr
            if isinstance(node, ast.Attribute)
            else _constant(getattr(node, "slice", node))
            for node in self._nodes
            if any(_label(child) == table for child in ast.iter_child_nodes(node))
        ] + ([None] if self.column == table else [])

    def compared(self) -> list[Code]:
        """The operands of its comparisons, which would read a missing value as false."""
        if _READS_MISSING & (self.methods | self.functions):
            return []
        operands: list[ast.expr] = []
        for node in self._nodes:
            if isinstance(node, ast.Compare):
                operands += [node.left, *node.comparators]
            elif isinstance(node, ast.Call) and getattr(node.func, "attr", "") in _COMPARISONS:
                owner = node.func.value  # type: ignore[attr-defined]
                owner = owner.value if getattr(owner, "attr", "") == "str" else owner
                operands += node.args[:1] if _label(owner) == "np" else [owner]
        codes = (code_of(ast.unparse(operand)) for operand in operands)
        return [code for code in codes if code.names]


@lru_cache(maxsize=1024)
def code_of(text: str) -> Code:
    return Code(text)


class Formula:
    """The engine's terms on each side, and their factors by the engine's names for them."""

    def __init__(self, text: str, engine: Engine) -> None:
        self.text, self.engine = text, engine
        self.left, self.right = engine.parse(text)
        self.responses, self.regressors = (
            {name: code_of(code) for name, code in engine.codes(side).items()}
            for side in (self.left, self.right)
        )
        self.factors = {**self.responses, **self.regressors}
        self.names = list(dict.fromkeys(n for code in self.factors.values() for n in code.names))

    def refuse_slips(self, columns: Collection[Any]) -> None:
        """Catch what Python would read in a way that nobody means."""
        for code in self.factors.values():
            if code.has_caret:
                raise DataError(
                    f"In the formula {self.text!r}, ^ is not a power: write ** for that."
                )
            for name in (name for name in code.functions if name in columns):
                raise DataError(
                    f"The column {name!r} has the name of a function in the formula. Rename it."
                )


def _outlined(brackets: re.Match[str]) -> str:
    """Python code becomes one name. Terms that are grouped stay, between < and >."""
    called, inside = brackets.groups()
    return "x" if called or inside is None or inside.strip().isidentifier() else f"<{inside}>"


def refuse_foreign_syntax(text: str) -> None:
    """Catch the habits of other programs, which an engine would fit as another model."""
    outline, count = _STRING_OR_BACKTICKS.sub("x", text), 1
    while count:
        outline, count = _INNERMOST.subn(_outlined, outline)
    for pattern, advice in _FOREIGN:
        if re.search(pattern, outline):
            raise DataError(f"In the formula {text!r}, {advice}")


def parsed(text: Any, engine: str | None = None, verbatim: bool = False) -> Formula:
    """The formula; unless it is `verbatim`, backticks become ``Q()`` under either engine."""
    if not isinstance(text, str):
        raise InputError(describe("formula", "must be a string", text))
    check_length("The formula", text, MOST_CHARACTERS)
    brackets = re.findall(r"[][(){}]", _STRING_OR_BACKTICKS.sub("", text))
    depths = accumulate(1 if bracket in "([{" else -1 for bracket in brackets)
    check_nesting("The formula", max(depths, default=0))
    return _parsed(
        text if verbatim else _OUR_PREFIX.sub("", _quoted(text)), engine or current_engine()
    )


@lru_cache(maxsize=256)
def _parsed(text: str, engine: str) -> Formula:
    try:
        formula = Formula(text, engine_called(engine))
    except Exception as error:
        words = _WORD.findall(_STRING_OR_BACKTICKS.sub(" ", text))
        for word in filter(keyword.iskeyword, words):
            raise DataError(
                f"The formula {text!r} cannot be read. If {word!r} is a column, it has the name of "
                "a Python keyword: rename it, or put it in backticks."
            ) from error
        raise DataError(f"The formula {text!r} cannot be evaluated: {error}") from error
    return formula


def names_in(formulas: Iterable[str], engine: str | None = None) -> list[Any]:
    """Every column or variable that the formulas could mean."""
    return list(dict.fromkeys(name for text in formulas for name in parsed(text, engine).names))


def caller_scope(eval_env: Any) -> dict[str, Any]:
    """The variables of the first caller outside `from_formula`.

    `eval_env` is statsmodels': a frame depth (1 is that caller), -1 for none, or a namespace.
    """
    if not (eval_env is None or isinstance(eval_env, int)):
        return getattr(eval_env, "namespace", eval_env)
    if eval_env == -1:
        return {}
    frame = sys._getframe(1)
    while frame.f_back and (
        frame.f_code.co_name == "from_formula"
        or frame.f_globals.get("__name__", "").startswith("cmlstats.model.")
    ):
        frame = frame.f_back
    for _ in range((eval_env or 1) - 1):
        frame = frame.f_back or frame
    return {**frame.f_globals, **frame.f_locals}
