"""Share work among the cores. NumPy and XLA both release the interpreter while they compute."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import TypeVar

# JAX keeps these for each thread, and a caller may have set them in a `with` block.
_SETTINGS = ("default_device", "default_matmul_precision", "enable_x64", "disable_jit")

Item = TypeVar("Item")
Value = TypeVar("Value")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_order(
    function: Callable[[Item], Value], items: Iterable[Item], most: int = 8
) -> Iterator[Value]:
    """`map`, a few items ahead on at `most` so many threads. The order keeps sums reproducible."""
    if (threads := min(_cores(), most)) == 1:
        yield from map(function, items)
        return
    as_the_caller = _with_settings(function)
    pool, pending = ThreadPoolExecutor(threads), deque[Future[Value]]()
    try:
        for item in items:
            pending.append(pool.submit(as_the_caller, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(task: Callable[[], object]) -> Iterator[None]:
    """Run a task beside the block, and wait for it at the end."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(_with_settings(task))
        yield
        future.result()


def _with_settings(function: Callable[..., Value]) -> Callable[..., Value]:
    """For another thread."""
    jax = sys.modules.get("jax")
    settings = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS} if jax else {}

    def as_the_caller(*arguments: object) -> Value:
        with ExitStack() as stack:
            for name, value in settings.items():
                stack.enter_context(getattr(jax, name)(value))
            return function(*arguments)

    return as_the_caller
