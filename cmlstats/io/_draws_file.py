"""The CSV file of replicates: written as a run goes, and read to resume it.

docs/saving.md gives the format. Every later release must read version 1.
"""

from __future__ import annotations

import csv
import io
import os
import re
import struct
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO, NoReturn

import numpy as np

from cmlstats._errors import InputError, describe
from cmlstats.inference.resampling._fingerprint import (
    FORMAT,
    MARK,
    Fingerprint,
    foreign_replicate,
    misplaced_replicate,
)
from cmlstats.inference.resampling._replicates import Refit, Replicate
from cmlstats.solver._status import Status

_COLUMNS = ["_replicate", "_status", "_binding", "_llf"]
_HEAD = 1 << 20  # bytes that are searched for the mark before a file is read whole
_ANOTHER = "Give another file name"
_RESTORE = "Use the file as it was written, or give another file name"


class DrawsFile:
    """Reads the file when built, and changes nothing until `opened` has accepted it.

    `labels` are the parameters' names as the header shows them. `numbered` has the elements of
    blocks by their index, as the fingerprint and the files of release 0.1 do.
    """

    def __init__(
        self, path: Any, labels: Sequence[str], llf: float, numbered: Sequence[str]
    ) -> None:
        self._numbered = tuple(numbered)
        if not isinstance(path, str | os.PathLike):
            raise InputError(describe("file", "must be a path", path))
        self._path, self._labels, self._llf = os.path.expanduser(path), list(labels), llf
        self._handle: BinaryIO | None = None
        self._content = self._read()
        self._stored: Fingerprint | None = None
        if self._content:
            # Only the last line can be torn, perhaps into bytes that are not text.
            self._end = max(self._content.rfind(b"\n"), self._content.rfind(b"\r")) + 1
            self._records = self._split(self._content[: self._end or None])
            self._stored = self._fingerprint()

    @property
    def seed(self) -> int | None:
        """The seed of the run in the file, if there is one."""
        return None if self._stored is None else self._stored.seed

    @contextmanager
    def opened(self, refit: Refit) -> Iterator[list[Replicate]]:
        """The stored replicates, if they are this run's. `append` works inside the context."""
        mine = Fingerprint.of(
            replace(refit.problem, names=self._numbered), self._llf, refit.scheme, refit.seed
        )
        self._header, self._keep, replicates = str(mine), 0, []
        if self._stored is not None:
            if conflict := mine.conflict(self._stored, refit.problem.unit):
                self._refuse(conflict, _ANOTHER)
            replicates = self._replicates()
            if (number := misplaced_replicate(refit, replicates)) is not None:
                self._refuse(f"replicate {number} was fitted under other constraints", _ANOTHER)
            if (number := foreign_replicate(refit, replicates)) is not None:
                self._refuse(
                    f"replicate {number} has another log-likelihood here, so the data, their "
                    "order, their weights or the model have changed",
                    _ANOTHER,
                )
        try:
            if self._stored is None:
                self.append([])  # a path that cannot be written fails before any work is done
            yield replicates
        finally:
            if self._handle is not None:
                self._handle.close()

    def append(self, replicates: Sequence[Replicate]) -> None:
        """Hand whole lines to the system at once, so that a kill loses none of them."""
        lead = b""
        if self._handle is None:
            self._handle, lead = self._begin()
        self._handle.write(lead + "".join(map(_line, replicates)).encode())
        self._handle.flush()

    def _begin(self) -> tuple[BinaryIO, bytes]:
        """The file, open at the end of its last whole row, and what must precede the next."""
        try:
            handle = open(self._path, "ab")  # noqa: SIM115 (`opened` closes it)
        except OSError as error:
            raise InputError(f"file {self._path!r} cannot be written: {error.strerror}.") from None
        if handle.tell() != len(self._content):
            handle.close()
            self._refuse("another program is writing to it", "Give each run a file of its own")
        if self._stored is None:
            text = io.StringIO()
            writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n")
            writer.writerow([*_COLUMNS, *self._labels, self._header])
            return handle, text.getvalue().encode()
        if self._keep < len(self._content):
            handle.truncate(self._keep)
        return handle, b"" if self._keep == self._end else b"\n"

    def _refuse(self, cause: str, remedy: str = _RESTORE) -> NoReturn:
        raise InputError(
            f"The run cannot resume from {self._path!r}: {cause}. The file is unchanged. {remedy}."
        ) from None

    def _read(self) -> bytes:
        if not os.path.exists(self._path):
            return b""
        if not os.path.isfile(self._path):
            raise InputError(describe("file", "must be a plain file", self._path))
        try:
            with open(self._path, "rb") as handle:
                head = handle.read(_HEAD)
                if not head or MARK.encode() in head:
                    return head + handle.read()
        except OSError as error:
            raise InputError(f"file {self._path!r} cannot be read: {error.strerror}.") from None
        if MARK.encode() in head.replace(b"\0", b""):
            self._refuse("it was saved again as UTF-16 or UTF-32, and must be UTF-8")
        self._refuse("it is not a CSV file of cmlstats draws", _ANOTHER)

    def _split(self, content: bytes) -> list[tuple[int, list[str]]]:
        """Line numbers and cells of the rows that hold anything."""
        try:
            text = content.decode("utf-8-sig")
            reader = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)
            return [(reader.line_num, cells) for row in reader if (cells := _trimmed(row))]
        except UnicodeDecodeError:
            self._refuse("it was saved again in an encoding other than UTF-8")
        except csv.Error as error:
            self._refuse(f"it cannot be read as CSV ({error})")

    def _fingerprint(self) -> Fingerprint:
        header = self._records[0][1] if self._records else [""]
        version = re.search(rf"{MARK} v(\d+)".encode(), self._content[:_HEAD])
        if version and int(version[1]) > FORMAT:
            cause = f"it has format {int(version[1])}, and this release reads up to {FORMAT}"
            self._refuse(cause, "Upgrade cmlstats")
        if other := re.match(rb'\W*_replicate"?([;\t|])', self._content):
            self._refuse(f"it was saved again with {other[1].decode()!r} in place of commas")
        if MARK not in "".join(header):
            self._refuse("its first line is not the header of a draws file")
        stored = Fingerprint.parse(header[-1])
        if stored is None or header[: len(_COLUMNS)] != _COLUMNS:
            self._refuse("its header has been changed, or columns were added, moved or removed")
        return stored

    def _replicates(self) -> list[Replicate]:
        # A spreadsheet may drop the apostrophe that keeps a name from being a formula.
        shown = [name.lstrip("'").strip() for name in self._records[0][1][len(_COLUMNS) : -1]]
        if shown not in (
            [n.lstrip("'").strip() for n in s] for s in (self._labels, self._numbered)
        ):
            self._refuse("its parameters' columns were renamed, added, moved or removed")
        found: dict[int, Replicate] = {}
        for line, cells in self._records[1:]:
            try:
                replicate = _parsed(cells, len(self._labels))
            except ValueError as error:
                self._refuse(f"line {line} {error}")
            found.setdefault(replicate.number, replicate)
        self._keep = self._end or len(self._content)
        tail = self._content[self._keep :].decode(errors="replace")
        try:
            replicate = _parsed(_trimmed(next(csv.reader([tail]), [])), len(self._labels))
        except (ValueError, csv.Error):
            return list(found.values())  # the torn line's replicate is run again
        self._keep = len(self._content)
        found.setdefault(replicate.number, replicate)
        return list(found.values())


def _trimmed(row: Sequence[str]) -> list[str]:
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers(replicate: Replicate) -> list[float]:
    return [float(value) + 0.0 for value in (replicate.llf, *replicate.params)]


def _check(replicate: Replicate) -> str:
    """A checksum of the values, however they are spelled. The letter keeps it text."""
    values = [*replicate[:3], *(np.inf if np.isnan(v) else v for v in _numbers(replicate))]
    return f"x{zlib.crc32(struct.pack(f'<{len(values)}d', *values)):08x}"


def _line(replicate: Replicate) -> str:
    counts = [str(int(count)) for count in replicate[:3]]
    values = ["" if np.isnan(value) else repr(value) for value in _numbers(replicate)]
    return ",".join([*counts, *values, _check(replicate)]) + "\n"


def _parsed(cells: Sequence[str], size: int) -> Replicate:
    """The replicate in a row; a ValueError completes the sentence "line 7 ..."."""
    if len(cells) != len(_COLUMNS) + size + 1:
        raise ValueError(f"has {len(cells)} cells, and not {len(_COLUMNS) + size + 1}")
    values = []
    for cell in cells[:-1]:
        try:
            values.append(float(cell or "nan"))
        except ValueError:
            raise ValueError(f"has {cell[:40]!r} in place of a plain number") from None
    changed = ValueError(
        "fails its checksum: its numbers were edited, or rounded, as a spreadsheet does on saving"
    )
    if not all(value.is_integer() for value in values[:3]) or values[1] not in list(Status):
        raise changed
    number, status, binding = map(int, values[:3])
    replicate = Replicate(number, Status(status), binding, values[3], np.array(values[4:]))
    if _check(replicate) != cells[-1].lower():
        raise changed
    return replicate
