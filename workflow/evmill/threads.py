"""Spreads a stream of work over a job's share of the cores. Results never depend on the number of threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import repeat
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Like `map`. It holds only a few items at a time."""
    return _pooled(function, items, threads) if threads > 1 else map(function, items)


def read_ahead(items: Iterator[Item], threads: int) -> Iterator[Item]:
    """The same items, none of which may be None, made by a second thread while the caller uses the last one."""
    for item in _pooled(lambda _: next(items, None), repeat(None), 1) if threads > 1 else items:
        if item is None:
            return
        yield item


def _pooled(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    pending = deque[Future[Result]]()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)
