"""Sums within clusters whose rows lie in any partitions, made without leaving the workers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cmlstats._errors import InputError, describe, import_extra
from cmlstats._types import Array
from cmlstats.problem.partitioned._likelihood import Scorer
from cmlstats.problem.partitioned._partitions import Partitions

_SIGNS = (1.0, 1.0, -1.0)  # two ways are added, and their intersection is taken off


@dataclass(frozen=True)
class Clusters:
    """Pieces that also have `labels`, a frame with a column for each way, and `freq_weights`."""

    partitions: Partitions
    n_ways: int

    def count(self) -> int:
        """The number of clusters; the smaller number if there are two ways."""
        count = int(self._sums(None, 0)[0][: self.n_ways].min())
        if count < 2:
            raise InputError(describe("groups", "must form at least two clusters", count))
        return count

    def score_products(self, scorer: Scorer, use_correction: bool) -> Array:
        counts, products = self._sums(scorer, len(scorer.params))
        factors = counts / (counts - 1) if use_correction else 1.0
        return np.tensordot(np.array(_SIGNS[: len(counts)]) * factors, products, 1)

    def condensed(self, scorer: Scorer) -> list[Array]:
        """For a few clusters in one way: each one's scores, as few rows with the same products."""
        return list(self.partitions.reduce(partial(_condensed_piece, scorer), _condensed).values())

    def _sums(self, scorer: Scorer | None, size: int) -> tuple[Array, Array]:
        """There may be nearly as many clusters as rows, so their sums are shuffled by label."""
        frames = import_extra("dask.dataframe", "dask")
        empty = _table(0, [], np.zeros((0, size + 1)))
        pieces = self.partitions.map(partial(_within_piece, scorer)).pieces
        filled = import_extra("dask", "dask").delayed(_or_else)
        table = frames.from_delayed([filled(p, empty) for p in pieces], empty, verify_meta=False)
        # Plain tasks, unlike the peer-to-peer method, are redone one by one if a worker is lost.
        shuffled = Partitions(table.shuffle("label", shuffle_method="tasks").to_delayed())
        return tuple(shuffled.reduce(partial(_across_pieces, 2 * self.n_ways - 1)))


def _or_else(table: pd.DataFrame | None, empty: pd.DataFrame) -> pd.DataFrame:
    return empty if table is None else table


def _table(way: int, labels: Any, sums: Array) -> pd.DataFrame:
    table = pd.DataFrame(sums, columns=[f"sum{j}" for j in range(sums.shape[1])])
    return table.assign(way=way, label=pd.array(labels, dtype="string"))


def _summed(codes: Array, rows: Array) -> Array:
    return np.column_stack([np.bincount(codes, column) for column in rows.T])


def _spelled(label: Any) -> str:
    """One spelling for a label that is 3 in one partition and 3.0 in another."""
    if isinstance(label, Real):
        return str(int(label)) if label % 1 == 0 else repr(float(label))  # type: ignore[call-overload]
    return repr(str(label))


def _within_piece(scorer: Callable[[Any], tuple[Array, Array]] | None, piece: Any) -> pd.DataFrame:
    """A row a cluster: its frequency, then its total score."""
    rows = np.ones((len(piece.labels), 1))
    rows = rows if scorer is None else np.column_stack([rows, scorer(piece)[0]])
    rows = rows if piece.freq_weights is None else rows * piece.freq_weights[:, None]
    ways = []
    for j in range(piece.labels.shape[1]):
        codes, labels = pd.factorize(piece.labels.iloc[:, j])
        ways.append((codes, [_spelled(label) for label in labels]))
    if len(ways) == 2:
        (first, names), (second, others) = ways
        codes, pairs = pd.factorize(first * len(others) + second)
        ways.append(
            (codes, [f"{names[p // len(others)]},{others[p % len(others)]}" for p in pairs])
        )
    tables = [_table(way, labels, _summed(codes, rows)) for way, (codes, labels) in enumerate(ways)]
    return pd.concat(tables, ignore_index=True)


def _condensed_piece(scorer: Scorer, piece: Any) -> dict[str, Array]:
    scores, counts = scorer(piece)
    codes, labels = pd.factorize(piece.labels.iloc[:, 0])
    rows = scores * np.sqrt(counts)[:, None]
    return _condensed([{_spelled(label): rows[codes == j]} for j, label in enumerate(labels)])


def _condensed(parts: list[dict[str, Array]]) -> dict[str, Array]:
    labels = sorted({label for part in parts for label in part})
    stacks = (np.vstack([part[label] for part in parts if label in part]) for label in labels)
    roots = (np.asarray(np.linalg.qr(rows, "r")) for rows in stacks)
    return dict(zip(labels, roots, strict=True))


def _across_pieces(n_ways: int, table: pd.DataFrame) -> list[Array]:
    counts, products = [], []
    for way in range(n_ways):
        rows = table[table["way"] == way]
        codes = pd.factorize(rows["label"])[0]
        sums = _summed(codes, rows.drop(columns=["way", "label"]).to_numpy(float))
        counts.append(np.count_nonzero(sums[:, 0]))
        products.append(sums[:, 1:].T @ sums[:, 1:])
    return [np.array(counts), np.array(products)]
