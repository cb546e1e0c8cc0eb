"""Tables and notes as LaTeX that fits an article's page and needs no package but booktabs."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Protocol

_GREEK = {
    letter: "$\\" + name.replace("amda", "ambda") + "$"
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower()]
    for name in [name.title() if letter.isupper() else name]
}
_SYMBOLS = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}", "`": r"\textasciigrave{}", '"': "''"},
    **{"≤": r"$\le$", "≥": r"$\ge$", "−": "$-$", "×": r"$\times$", "·": r"$\cdot$"},
    **{"<=": r"$\le$", ">=": r"$\ge$", "==": "$=$", "²": "$^2$", " - ": " $-$ "},
    **_GREEK,
}
_PIECE = re.compile(r"[<>=]=| - |(?<![\w.)\]-])-\d+(?:\.\d+)?|.", re.DOTALL)

# Lengths are in points of 10-point type, and each size has its widest ratio in article's options.
_LINE = 345.0
_SIZES = {"": 1.05, r"\small": 0.97, r"\footnotesize": 0.89, r"\scriptsize": 0.82}
_GAP = 4  # on either side of a column
_WIDTHS = {
    **dict.fromkeys(".,:;'![]|il", 2.8),
    **dict.fromkeys(" fjI", 3.4),
    **dict.fromkeys("()rst", 4.0),
    **dict.fromkeys("bdhnpqukvxy", 5.6),
    **dict.fromkeys("+-<>=&#w", 7.8),
    **dict.fromkeys("m%", 8.4),
    **dict.fromkeys("MW", 10.3),
}
_NARROWEST_LABELS = 80.0
_LINES_A_PAGE = 36


class Cells(Protocol):
    """What is read of a table."""

    title: str
    has_header: bool
    label_columns: tuple[int, ...]

    @property
    def cells(self) -> list[list[str]]: ...


def latex_text(text: str) -> str:
    def piece(match: re.Match[str]) -> str:
        found = match[0]
        return f"${found}$" if found[0] == "-" and found[1:] else _SYMBOLS.get(found, found)

    return _PIECE.sub(piece, text)


def _length(text: str) -> float:
    return sum(_WIDTHS.get(each, 7.8 if each.isupper() else 5.0) for each in text)


def _lengths(table: Cells) -> list[float]:
    return [max(map(_length, column)) for column in zip(*table.cells, strict=True)]


def _room(size: str, columns: int) -> float:
    return (_LINE - 2 * _GAP * (columns - 1)) / _SIZES[size]


def size_for(tables: Sequence[Cells]) -> str:
    """The largest type in which they all fit; or the smallest that is easy to read, and wrap."""

    def fits(table: Cells, size: str) -> bool:
        would_wrap = len(table.label_columns) > 1 and size == r"\footnotesize"  # as facts may
        return would_wrap or sum(_lengths(table)) <= _room(size, len(table.cells[0]))

    return next((s for s in _SIZES if all(fits(table, s) for table in tables)), r"\scriptsize")


def _panels(table: Cells, size: str) -> Iterator[dict[int, float | None]]:
    """Sets of columns that fit side by side, with the length at which each wraps, if it must."""
    lengths = _lengths(table)
    if len(table.label_columns) > 1:  # labelled facts stay together, and the longest wrap
        limit, room = max(lengths), _room(size, len(lengths))
        while sum(min(each, limit) for each in lengths) > room:
            limit -= 1
        yield {j: limit if each > limit else None for j, each in enumerate(lengths)}
        return
    groups: list[list[int]] = [[]]
    for j in range(1, len(lengths)):
        taken = min(lengths[0], _NARROWEST_LABELS) + sum(lengths[k] for k in (*groups[-1], j))
        if groups[-1] and taken > _room(size, len(groups[-1]) + 2):
            groups.append([])
        groups[-1].append(j)
    for group in groups:
        room = _room(size, len(group) + 1)
        shown = {j: min(lengths[j], room - min(lengths[0], _NARROWEST_LABELS)) for j in group}
        shown = {0: room - sum(shown.values()), **shown}
        yield {j: limit if limit < lengths[j] - 1e-6 else None for j, limit in shown.items()}


def _wrapped(text: str, limit: float, is_label: bool) -> str:
    """A name may have no space to break at, so the breaks are made here."""
    lines = [""]
    for word in re.findall(r".+?(?:[ _:,]+|$)", text):
        for part in word if _length(word) > limit else [word]:
            if lines[-1] and _length((lines[-1] + part).rstrip()) > limit:
                lines.append("")
            lines[-1] += part
    if len(lines) == 1:
        return latex_text(text)
    body = r" \\ ".join(latex_text(line.rstrip()) for line in lines)
    return rf"\begin{{tabular}}[t]{{@{{}}{'l' if is_label else 'r'}@{{}}}}{body}\end{{tabular}}"


def _pages(rows: list[str]) -> Iterator[list[str]]:
    """A tabular cannot break, so a long one is cut into several."""
    page: list[str] = []
    for row in rows:
        if sum(each.count(r" \\") for each in (*page, row)) > _LINES_A_PAGE and page:
            yield page
            page = []
        page.append(row)
    yield page


def tabular(table: Cells, size: str, center: bool = True) -> str:
    """The table under its title; in several pieces if one would overrun the page."""
    pieces = []
    for panel in _panels(table, size):
        sides = "".join("l" if j in table.label_columns else "r" for j in panel)
        rows = [
            " & ".join(
                _wrapped(row[j], limit, j in table.label_columns) if limit else latex_text(row[j])
                for j, limit in panel.items()
            )
            + r" \\"
            for row in table.cells
        ]
        header = [rows.pop(0), r"\midrule"] if table.has_header else []
        for page in _pages(rows):
            top = [rf"\begin{{tabular}}{{@{{}}{sides}@{{}}}}", r"\toprule", *header]
            pieces.append("\n".join([*top, *page, r"\bottomrule", r"\end{tabular}"]))
    lines = [rf"{size}\setlength{{\tabcolsep}}{{{_GAP}pt}}"]
    if table.title:
        lines.append(rf"\textbf{{{latex_text(table.title)}}}\par\nopagebreak\smallskip")
    lines.append("\\par\\medskip\n".join(pieces))
    opening, closing = (r"\begin{center}", r"\end{center}") if center else ("{%", "}")
    return "\n".join([opening, *lines, closing])


def footnotes(notes: Sequence[str]) -> list[str]:
    lines = [rf"{latex_text(note)}\par" for note in notes]
    return [r"\begin{flushleft}\footnotesize", *lines, r"\end{flushleft}"] if notes else []


def report(tables: Sequence[Cells], notes: Sequence[str], label: str) -> str:
    size = size_for(tables)
    parts = [*(tabular(table, size) for table in tables), *footnotes(notes)]
    if label:
        parts.append(rf"\label{{{label}}}")
    return "\n".join(parts)
