"""Tables in statsmodels' style whose text stays text in HTML, LaTeX and CSV."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from cmlstats._notes import finding_of
from cmlstats.results.tables import _latex
from cmlstats.results.tables._numbers import column

_WIDTH, _WIDEST = 78, 100
_LONGEST_NUMBER = 16  # no column is cut to less, so that only text is wrapped
_BETWEEN_FACTS = 3
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|-inf")


def csv_text(text: str) -> str:
    """Keep a spreadsheet from reading the text as a formula."""
    risky = text.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text


def _texts(table: SimpleTable) -> list[list[str]]:
    return [[str(cell.data) for cell in row] for row in table]


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(map(len, column)) for column in zip(*rows, strict=True)]


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + 2 * (len(widths) - 1)


def _page_width(tables: Iterable[Table]) -> int:
    return min(max(_WIDTH, *(table.width for table in tables)), _WIDEST)


def _wrapped(row: Sequence[str], widths: Sequence[int]) -> list[tuple[str, ...]]:
    """A row as lines, in which a cell that is too long goes on below."""
    cells = [
        textwrap.wrap(cell, size, subsequent_indent="  ") if len(cell) > size else [cell]
        for cell, size in zip(row, widths, strict=True)
    ]
    return list(zip_longest(*cells, fillvalue=""))


def _halves(rows: Sequence[Sequence[str]]) -> list[int]:
    """A fact's label and value share their half, so a long value can use a short label's."""
    return [max(len(row[j]) + 2 + len(row[j + 1]) for row in rows) for j in (0, 2)]


def _fact_lines(rows: Sequence[Sequence[str]], width: int) -> list[str]:
    room, (left, right) = width - _BETWEEN_FACTS, _halves(rows)
    left = min(max(left, room // 2), room - right) if left + right <= room else room // 2

    def half(label: str, value: str, size: int) -> list[str]:
        if len(label) + 2 + len(value) <= size:
            return [label + value.rjust(size - len(label))]
        return textwrap.wrap(f"{label}  {value}", size, subsequent_indent="  ")

    return [
        f"{first:{left + _BETWEEN_FACTS}}{second}".rstrip()
        for a, b, c, d in rows
        for first, second in zip_longest(half(a, b, left), half(c, d, room - left), fillvalue="")
    ]


class Table(SimpleTable):
    """Rows of text. `labels` says which columns hold labels; `header` is the first row."""

    def __init__(
        self,
        rows: Iterable[Sequence[str]],
        header: Sequence[str] | None = None,
        title: str = "",
        labels: Sequence[int] = (0,),
    ) -> None:
        self.has_header, self.label_columns = bool(header), tuple(labels)
        super().__init__([list(row) for row in ([header, *rows] if header else rows)], title=title)

    @property
    def cells(self) -> list[list[str]]:
        """Read anew each time, since users edit statsmodels' tables in place."""
        return _texts(self)

    @property
    def width(self) -> int:
        """With nothing wrapped."""
        if self._holds_facts:
            return sum(_halves(self.cells)) + _BETWEEN_FACTS
        return _span(_widths(self.cells))

    @property
    def _holds_facts(self) -> bool:
        return self.label_columns == (0, 2)

    def lines(self, width: int) -> list[str]:
        """The title, and the rows under a double rule, stretched or wrapped to `width`."""
        title = [line.center(width).rstrip() for line in textwrap.wrap(self.title, width)]
        if self._holds_facts:
            return [*title, "=" * width, *_fact_lines(self.cells, width)]
        blocks = (self._row_lines(columns, width) for columns in self._blocks(width))
        return [*title, *(line for block in blocks for line in ["=" * width, *block])]

    def _blocks(self, width: int) -> list[list[int]]:
        """Columns that are too many for one line go on below, beside the first again."""
        least = [min(size, _LONGEST_NUMBER) for size in _widths(self.cells)]
        blocks = [[0]]
        for j in range(1, len(least)):
            if _span([least[k] for k in (*blocks[-1], j)]) > width:
                blocks.append([0])
            blocks[-1].append(j)
        return blocks

    def _row_lines(self, columns: list[int], width: int) -> list[str]:
        rows = [[row[j] for j in columns] for row in self.cells]
        is_label = [j in self.label_columns for j in columns]
        widths = [min(size, width) for size in _widths(rows)]
        while _span(widths) > width:
            widths[widths.index(max(widths))] -= 1
        wrapped = [_wrapped(row, widths) for row in rows]
        stretchy = [j for j, label in enumerate(is_label) if not label] or [0]
        for k in range(width - _span(widths)):
            widths[stretchy[k % len(stretchy)]] += 1
        lines = [
            "  ".join(
                cell.ljust(size) if label else cell.rjust(size)
                for cell, size, label in zip(line, widths, is_label, strict=True)
            ).rstrip()
            for row in wrapped
            for line in row
        ]
        if self.has_header:
            lines.insert(len(wrapped[0]), "-" * width)
        return lines

    def as_text(self, **_: Any) -> str:
        width = _page_width([self])
        return "\n".join([*self.lines(width), "=" * width])

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for i, row in enumerate(self.cells):
            cells = []
            for j, cell in enumerate(row):
                tag = "th" if j in self.label_columns or (self.has_header and not i) else "td"
                side = "left" if j in self.label_columns else "right"
                # A notebook would typeset whatever stands between two dollar signs.
                text = html.escape(cell).replace("$", "<span>$</span>")
                cells.append(f'<{tag} style="text-align:{side}">{text}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return _latex.tabular(self, _latex.size_for([self]), center)

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.title], *self.cells] if self.title else self.cells)


class NotedTable(Table):
    """A table that keeps its cautions, for where statsmodels returns a bare table."""

    def __init__(self, table: Table, notes: Iterable[str]) -> None:
        super().__init__(table.cells[1:], table.cells[0], table.title)
        self._notes = list(notes)

    def _summary(self) -> Summary:
        return Summary([Table(self.cells[1:], self.cells[0], self.title)], self._notes)

    def as_text(self, **_: Any) -> str:
        return self._summary().as_text()

    def as_html(self, **_: Any) -> str:
        return self._summary().as_html()

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        return "\n".join(
            [super().as_latex_tabular(center), *_latex.footnotes(self._summary().findings)]
        )

    def as_latex(self, label: str = "") -> str:
        return self._summary().as_latex(label)

    def as_csv(self, **_: Any) -> str:
        return self._summary().as_csv()


def _csv(rows: Iterable[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(csv_text, row) for row in rows)
    return out.getvalue().rstrip("\n")


def frame_table(frame: pd.DataFrame, title: str = "", stub: str = "") -> Table:
    """A DataFrame as a table, with one format for the numbers of each column."""

    def texts(values: pd.Series) -> list[str]:
        if values.dtype.kind == "f":
            return column(values)
        if values.dtype.kind == "b":
            return ["yes" if each else "no" for each in values]
        return [column([each])[0] if isinstance(each, float) else str(each) for each in values]

    columns = [texts(values) for _, values in frame.infer_objects().items()]
    rows = zip(map(str, frame.index), *columns, strict=True)
    return Table(rows, [stub, *map(str, frame.columns)], title)


def _adopted(table: SimpleTable) -> Table:
    """One of statsmodels' own, which a user has added."""
    rows, has_header = _texts(table), table[0].datatype == "header"
    return Table(rows[has_header:], rows[0] if has_header else None, table.title or "")


class Summary(summary.Summary):
    """Tables and notes, as text, HTML, LaTeX (with the booktabs package) or CSV."""

    _findings: Mapping[str, str] = {}  # by each note's text, since users edit `extra_txt`

    def __init__(self, tables: Iterable[Table], notes: Iterable[str] = ()) -> None:
        super().__init__()
        self.tables: list[Any] = list(tables)
        notes = list(notes)
        self.extra_txt = "\n".join(map(str, notes)) or None
        self._findings = {str(note): finding_of(note) for note in notes}

    @property
    def notes(self) -> list[str]:
        return self.extra_txt.split("\n") if self.extra_txt else []

    @property
    def findings(self) -> list[str]:
        """The notes without their advice, which is for the analyst and not a paper's readers."""
        return [found for note in self.notes if (found := self._findings.get(note, note))]

    def add_extra_txt(self, etext: Iterable[str]) -> None:
        self.extra_txt = "\n".join([*self.notes, *etext]) or None

    def _printed(self) -> list[Table]:
        return [each if isinstance(each, Table) else _adopted(each) for each in self.tables]

    def as_text(self) -> str:
        width = _page_width(self._printed())
        lines: list[str] = []
        for table in self._printed():
            if lines and table.title:
                lines += ["=" * width, ""]
            lines += table.lines(width)
        notes = [textwrap.fill(note, width, subsequent_indent="  ") for note in self.notes]
        return "\n".join([*lines, "=" * width, *notes])

    def as_html(self) -> str:
        notes = [f"<p>{html.escape(n).replace('$', '<span>$</span>')}</p>" for n in self.notes]
        return "\n".join([*(table.as_html() for table in self._printed()), *notes])

    def as_latex(self, label: str = "") -> str:
        return _latex.report(self._printed(), self.findings, label)

    def as_csv(self) -> str:
        notes = [_csv([note] for note in self.notes)] if self.notes else []
        return "\n".join([*(table.as_csv() for table in self._printed()), *notes])

    def __repr__(self) -> str:
        return self.as_text()


class TextSummary(Summary, str):
    """A summary that is also its own text, for where statsmodels returns a string."""

    def __new__(cls, tables: Sequence[Table], notes: Sequence[str]) -> TextSummary:
        return str.__new__(cls, Summary(tables, notes).as_text())

    def __reduce__(self) -> tuple[Any, ...]:
        return TextSummary, (self.tables, self.notes)


class FrameSummary(Summary, summary2.Summary):
    """The same report in `summary2`'s form: `tables` holds DataFrames."""

    def __init__(self, printed: Summary, frames: Iterable[pd.DataFrame]) -> None:
        super().__init__(printed.tables, printed.notes)
        self._findings = printed._findings
        own, self.tables = self.tables, list(frames)
        self._title = own[0].title
        # Each frame as it was made, and how it prints for as long as it is left so.
        self._made = list(zip_longest((frame.copy() for frame in self.tables), own))

    def _printed(self) -> list[Table]:
        def shown(frame: pd.DataFrame) -> Table | None:
            known = [table for made, table in self._made if made.equals(frame)]
            return known[-1] if known else _edited(frame)

        tables = [table for table in map(shown, self.tables) if table is not None]
        for table in tables[:1]:
            table.title = self._title
        return tables

    def add_title(self, title: str = "", results: Any = None) -> None:
        self._title = title

    def add_text(self, string: str) -> None:
        self.add_extra_txt([string])

    def add_df(
        self,
        df: pd.DataFrame,
        index: bool = True,
        header: bool = True,
        float_format: str | None = None,
        align: str = "r",
    ) -> None:
        shown = df.map(lambda x: float_format % x if float_format and isinstance(x, float) else x)
        top, *rows = (row[not index :] for row in frame_table(shown).cells)
        labels = range(len(top) if align == "l" else int(index))
        self.tables.append(df)
        self._made.append((df.copy(), Table(rows, top if header else None, labels=labels)))


def _edited(frame: pd.DataFrame) -> Table:
    if isinstance(frame.columns, pd.RangeIndex):  # the facts, whose labels are among the cells
        return Table(frame.astype(str).to_numpy().tolist(), labels=range(0, frame.shape[1], 2))
    return frame_table(frame)


class Reported:
    """Prints, and shows in a notebook, as its `summary()`."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def _report(self) -> Summary:
        return self.summary()

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()
