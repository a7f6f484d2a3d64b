"""Passes over the partitions of a Dask frame. Dask schedules them, and retries what is lost."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from sim_efm.common.runtime import progress_bar

#: Results are merged this many at a time, and in a fixed order, so rounding is repeatable.
_FAN = 8


def add(first: Any, second: Any) -> Any:
    """The sum of two results, entry by entry. None is the result for no rows."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, (tuple, list)):
        sums = [add(*pair) for pair in zip(first, second, strict=True)]
        return type(first)(*sums) if hasattr(first, "_fields") else type(first)(sums)
    return first + second


@dataclass(frozen=True)
class Range:
    """Least and greatest values. The sum of two ranges spans both."""

    low: Any
    high: Any

    def __add__(self, other: Range) -> Range:
        return Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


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
    combine = task(merge, *arguments)
    while len(results) > 1:
        results = [combine(*results[k : k + _FAN]) for k in range(0, len(results), _FAN)]
    return results[0]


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

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """``function(*arguments, partition)`` for each partition, lazily."""
        return list(map(task(function, *arguments), self._parts))

    def numbered(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The same, with the partition's number last."""
        return list(map(task(function, *arguments), self._parts, range(len(self._parts))))

    def compute(self, result: Any) -> Any:
        found = result.compute()
        self.passes += 1
        self.received += len(pickle.dumps(found))
        if self._tick is not None:
            self._tick()
        return found

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.compute(merged(self.each(function, *arguments)))
