"""One line of progress, which appears only on a terminal, and only when the work proves long."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec

_DELAY = 1.0


@dataclass(eq=False)
class _Step:
    label: str
    total: float | None
    done: float = 0.0

    def advance(self, amount: float) -> float:
        self.done += amount
        return self.done


# The steps under way, outermost first. The first of them draws the line for all.
_steps: list[_Step] = []


@contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[[float], float]]:
    """Yield a function that adds to the work done, out of `total`, and gives the sum so far.

    As a decorator it shows only the label and the time.
    """
    _steps.append(step := _Step(label, total))
    try:
        with ExitStack() as stack:
            if _steps[:1] == [step] and _is_watched():
                stack.enter_context(_drawing())
            yield step.advance
    finally:
        # With any steps of generators that an error left unfinished.
        with suppress(ValueError):
            del _steps[_steps.index(step) :]


def _is_watched() -> bool:
    if "ipykernel" in sys.modules:
        return find_spec("ipywidgets") is not None
    return sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def _drawing() -> Iterator[None]:
    """From a thread, since compiling and parsing report nothing until they end."""
    finished = threading.Event()

    def draw() -> None:
        if finished.wait(_DELAY):
            return
        from rich import progress as bars
        from rich.console import Console

        columns = bars.TextColumn("{task.description}"), bars.BarColumn(), bars.TimeElapsedColumn()
        console = Console(stderr=True)
        with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            bar.add_task("", total=None)
            (task,) = bar.tasks
            while not finished.is_set() and (steps := _steps.copy()):
                task.description = ": ".join(dict.fromkeys(step.label for step in steps))
                task.total, task.completed = steps[-1].total, steps[-1].done
                finished.wait(0.1)

    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
