"""Pieces of data that stay where Dask keeps them, and passes that bring back one summary."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn
from uuid import uuid4

from cmlstats._errors import DataError, InputError, import_extra

_FAN_IN = 8
_SHARE_OF_WORKERS = 0.2
_WITHOUT_CLUSTER = 64e6  # bytes


def is_dask(value: Any) -> bool:
    return hasattr(type(value), "__dask_graph__")


def summed(parts: Sequence[Sequence[Any]]) -> list[Any]:
    """The sums of the parts' first entries, of their second entries, and so on."""
    return [sum(same) for same in zip(*parts, strict=True)]


class Partitions:
    """A list of Dask's delayed objects. One that turns out to be None holds no rows."""

    def __init__(self, pieces: Sequence[Any]) -> None:
        self.pieces = list(pieces)

    def map(self, function: Callable[[Any], Any]) -> Partitions:
        """The function's value on each piece; nothing is computed yet."""
        shared = _task(_identity, _Opaque(function))  # in the graph once, however many pieces
        return Partitions([_task(_apply, shared, piece) for piece in self.pieces])

    def reduce(
        self, function: Callable[[Any], Any], merge: Callable[[list[Any]], Any] = summed
    ) -> Any:
        """One pass. The workers merge in a fixed order, so the rounding is always the same."""
        level, shared = self.map(function).pieces, _task(_identity, _Opaque(merge))
        while True:
            starts = range(0, len(level), _FAN_IN)
            level = [_task(_merge, shared, *level[k : k + _FAN_IN]) for k in starts]
            if len(level) == 1:
                with _reading():
                    return level[0].compute()

    def kept_if_small(self, n_bytes: float) -> Partitions:
        """Hold the pieces in the workers' memory if they take only a small share of it."""
        dask = import_extra("dask", "dask")
        client = getattr(dask.base.get_scheduler(), "__self__", None)
        room = _WITHOUT_CLUSTER
        if hasattr(client, "scheduler_info"):
            limits = client.run_on_scheduler(_memory_limit)  # type: ignore[union-attr]
            room = _SHARE_OF_WORKERS * limits or room
        with _reading():
            return Partitions(dask.persist(*self.pieces)) if n_bytes <= room else self

    def __reduce__(self) -> NoReturn:
        raise cannot_be_copied("A problem")


def cannot_be_copied(what: str) -> InputError:
    return InputError(
        f"{what} on a Dask DataFrame cannot be stored or sent to other processes: Dask already "
        "spreads each pass over its workers. Use n_jobs=1, and save the results."
    )


class _Opaque:
    """Keeps Dask from looking for tasks inside a function's arguments."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def _memory_limit(dask_scheduler: Any) -> float:
    return sum(worker.memory_limit or 0 for worker in dask_scheduler.workers.values())


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    delayed = import_extra("dask", "dask").delayed(function, name=function.__name__)
    return delayed(*arguments, dask_key_name=f"cmlstats{function.__name__}-{uuid4().hex}")


def _identity(item: Any) -> Any:
    return item


def _apply(shared: _Opaque, piece: Any) -> Any:
    return None if piece is None else shared.function(piece)


def _merge(shared: _Opaque, *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return shared.function(present) if present else None


@contextmanager
def _reading() -> Iterator[None]:
    """The solver takes a ValueError to mean "outside the domain"; a damaged file is not that."""
    try:
        yield
    except InputError:
        raise
    except (ArithmeticError, ValueError) as error:
        raise DataError(f"A partition of the data could not be computed: {error}") from error
