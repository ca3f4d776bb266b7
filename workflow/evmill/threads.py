"""Spreads a stream of work over a job's share of the cores. Results never depend on the number of threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import repeat
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_threads(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Applies a function to each item and gives the results in order. It holds only a few items at a time."""
    if threads > 1:
        return _map_in_pool(function, items, threads)
    return map(function, items)


def read_ahead(items: Iterator[Item], threads: int) -> Iterator[Item]:
    """Gives the same items, made by a second thread while the caller uses the last one. No item may be None."""
    items_or_none: Iterator[Item | None] = items
    if threads > 1:
        items_or_none = _map_in_pool(lambda _: next(items, None), repeat(None), threads=1)

    for item in items_or_none:
        if item is None:
            return
        yield item


def _map_in_pool(function: Callable[[Item], Result], items: Iterable[Item], threads: int) -> Iterator[Result]:
    """Applies a function to each item in a pool of threads, at most two items a thread ahead of the caller."""
    pending = deque[Future[Result]]()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        for future in pending:
            yield future.result()
