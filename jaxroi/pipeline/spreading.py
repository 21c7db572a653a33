"""Spreads many images over the local devices."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_THREADS_PER_DEVICE = 2
"""While one reads a file or runs the range coder, the other keeps the device busy."""


def spread(work: Callable[[Item, jax.Device], Result], items: Iterable[Item]) -> Iterator[Future[Result]]:
    """The outcome of each item, in order. Only a few items are taken ahead, so `items` may be endless."""
    devices = jax.local_devices()
    threads = _THREADS_PER_DEVICE * len(devices)
    waiting: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for index, item in enumerate(items):
            waiting.append(pool.submit(work, item, devices[index % len(devices)]))
            if len(waiting) > threads:
                yield waiting.popleft()
        yield from waiting
    finally:
        pool.shutdown(cancel_futures=True)
