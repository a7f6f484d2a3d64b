"""Passes over the partitions of a Dask frame. Dask schedules them, and retries what is lost."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any

from sim_efm.common.runtime import progress_bar
from sim_efm.common.sums import add

#: Results are merged this many at a time, and in a fixed order, so rounding is repeatable.
_FAN = 8


class _Work:
    """A function with its arguments, which Dask is to carry without looking inside."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._function, self._arguments = function, arguments

    def run(self, *inputs: Any) -> Any:
        return self._function(*self._arguments, *inputs)


def _run(work: _Work, *inputs: Any) -> Any:
    return work.run(*inputs)


def _added(*results: Any) -> Any:
    return reduce(add, results)


def task(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A lazy call, which is given its inputs later. The arguments are sent only once."""
    from dask import delayed

    work, call = delayed(_Work(function, arguments), pure=False), delayed(_run, pure=False)
    return lambda *inputs: call(work, *inputs)


def merged(results: Sequence[Any], merge: Callable[..., Any] = _added, *arguments: Any) -> Any:
    """A task that adds the parts' results, in a tree."""
    combine = task(merge, *arguments)
    while len(results) > 1:
        results = [combine(*results[k : k + _FAN]) for k in range(0, len(results), _FAN)]
    return results[0]


def selected(frame: Any, columns: list[Any]) -> Any:
    """Some columns of a frame. Where Dask can, it reads no others from the source."""
    try:
        frame[columns].to_delayed()
    except (LookupError, TypeError, ValueError):  # Its optimiser fails after categorize(), say.
        parts = map(task(_columns, columns), frame.to_delayed())
        from dask.dataframe import from_delayed

        return from_delayed(list(parts), frame._meta[columns], frame.divisions, verify_meta=False)
    return frame[columns]


def _columns(columns: list[Any], frame: Any) -> Any:
    return frame[columns]


class Partitions:
    """``passes`` counts the passes so far, and ``received`` the bytes that they sent back."""

    def __init__(self, frame: Any, progress: bool = True) -> None:
        self.frame, self._parts, self.progress = frame, frame.to_delayed(), progress
        self.passes = self.received = 0
        self._tick: Callable[[], Any] | None = None

    @contextmanager
    def working(self, label: str) -> Iterator[None]:
        with progress_bar(self.progress, label, unit="passes") as self._tick:
            try:
                yield
            finally:
                self._tick = None

    def each(
        self, function: Callable[..., Any], *arguments: Any, by: str | None = None
    ) -> list[Any]:
        """``function(*arguments, partition)`` for each partition, lazily.

        The rows are first shuffled so that no value of the column ``by`` lies in two partitions.
        """
        parts = self._parts if by is None else self.frame.shuffle(by).to_delayed()
        return list(map(task(function, *arguments), parts))

    def numbered(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The same, with the partition's number last."""
        return list(map(task(function, *arguments), self._parts, range(len(self._parts))))

    def compute(self, result: Any) -> Any:
        """Run a task, which counts as a pass."""
        found = result.compute()
        self.passes += 1
        self.received += len(pickle.dumps(found))
        if self._tick is not None:
            self._tick()
        return found

    def total(self, function: Callable[..., Any], *arguments: Any, by: str | None = None) -> Any:
        """The sum of `each`."""
        return self.compute(merged(self.each(function, *arguments, by=by)))
