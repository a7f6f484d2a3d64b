"""BLAS threads, progress bars and parallel replicates."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

#: Below this many design entries, starting BLAS threads costs more than they save.
_SMALL = 5_000_000
#: A progress bar appears only after this many seconds.
PROGRESS_DELAY = 3.0

_lock = threading.Lock()
_holders: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def few_threads(entries: int = 0) -> Iterator[None]:
    """Hold BLAS to one thread on a small problem. The last thread out restores it."""
    if entries >= _SMALL:
        yield
        return
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _holders.pop()
            if not _holders:
                limiter.restore_original_limits()


@contextmanager
def progress_bar(
    show: bool, label: str, total: int | None = None, unit: str = "steps"
) -> Iterator[Callable[..., Any]]:
    """Yield a function that counts work done."""
    if not show:
        yield lambda *_: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, unit=f" {unit}", delay=PROGRESS_DELAY, leave=False) as bar:
        yield bar.update


def _run_batch(task: Callable[[Any], Any], seeds: Sequence[Any]) -> list[Any]:
    # One thread everywhere, so that rounding does not depend on where a replicate runs.
    with few_threads():
        return [task(seed) for seed in seeds]


def replicate(
    task: Callable[[Any], Any], seeds: Sequence[Any], n_jobs: int | None, progress: bool, label: str
) -> list[Any]:
    """Run ``task`` once for each seed, through joblib, and keep the seeds' order."""
    from joblib import Parallel, delayed

    size = max(1, min(10, len(seeds) // 16))
    jobs = [delayed(_run_batch)(task, seeds[i : i + size]) for i in range(0, len(seeds), size)]
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # Some backends can only return everything at the end.
        parallel = Parallel(n_jobs=n_jobs)
    results: list[Any] = []
    with progress_bar(progress, label, len(seeds), "fits") as advance:
        for batch in parallel(jobs):
            results += batch
            advance(len(batch))
    return results
