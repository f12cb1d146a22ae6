"""What the benchmarks share: clocks, memory, fresh processes and tables."""

import ctypes
import json
import subprocess
import sys
import threading
import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import jaxthermo as jt

warnings.simplefilter("ignore", jt.ReliabilityWarning)


@contextmanager
def measured():
    """Yield a record of `seconds`, the `compiling` part of them, and the most `megabytes` added.

    Memory is what the process holds beyond files mapped into it, as Linux reports it.
    """
    import jax

    record, done = SimpleNamespace(compiling=0.0, megabytes=0.0), threading.Event()

    def resident():
        status = Path("/proc/self/status")
        lines = status.read_text().splitlines() if status.exists() else []
        return next(
            (int(line.split()[1]) / 1000 for line in lines if line.startswith("RssAnon")), 0
        )

    def watch(before):
        while not done.wait(0.05):
            record.megabytes = max(record.megabytes, resident() - before)

    def listen(event, seconds, **_):
        record.compiling += seconds * event.endswith(
            ("backend_compile_duration", "mlir_module_duration")
        )

    # Memory that was freed but kept would hide what the work takes.
    getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
    jax.monitoring.register_event_duration_secs_listener(listen)
    threading.Thread(target=watch, args=(resident(),), daemon=True).start()
    began = time.perf_counter()
    try:
        yield record
    finally:
        record.seconds = time.perf_counter() - began
        done.set()
        jax.monitoring.unregister_event_duration_listener(listen)


def fastest(function, repeats=5):
    """The least seconds of several calls, after one that compiles."""
    import jax

    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def in_new_process(module, function, *arguments):
    """`module.function(*arguments)`, with nothing compiled or allocated beforehand."""
    program = f"import json, {module} as m; print(json.dumps(m.{function}(*{arguments!r})))"
    done = subprocess.run(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def heading(*names):
    """Open a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    """One line of a Markdown table."""
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def missed(learned, exact):
    """1 − R² of the final entropies."""
    return jt.systems.unexplained_variance(learned[:, -1], exact[:, -1])
