"""Spread array work over the cores. NumPy, SciPy and XLA release the interpreter's lock."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_map(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    # Each thread holds its own scratch arrays, so their number is bounded.
    with ThreadPoolExecutor(min(available_cores(), 8)) as pool:
        return list(pool.map(function, items))
