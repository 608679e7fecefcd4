"""Run a study's methods side by side, so that one compiles while another is traced."""

import concurrent.futures
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

T = TypeVar("T")

Progress = Callable[[int, int], None]
"""Told how many steps are done, and of how many."""


def run_tasks(
    task: Callable[[Any], T],
    names: Sequence[Any],
    *,
    together: bool,
    progress: Progress | None,
    alone: int = 0,
    last_here: bool = False,
) -> list[T]:
    """`task(name)` for each name, in that order.

    The first `alone` tasks go before the rest, which can then share their kernels. A last task
    that is run here can be interrupted.
    """
    together &= jax.local_device_count() == 1
    pool = concurrent.futures.ThreadPoolExecutor(min(os.cpu_count() or 1, 4) if together else 1)
    try:
        futures = [pool.submit(task, name) for name in names[:alone]]
        concurrent.futures.wait(futures)
        futures += [pool.submit(task, name) for name in names[alone : len(names) - last_here]]
        last = [task(names[-1])] if last_here else []
        for done, _ in enumerate(concurrent.futures.as_completed(futures), start=1):
            if progress:
                progress(done, len(names))
        return [future.result() for future in futures] + last
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
