"""Deal work out among the processes of `jax.distributed`, which must all make the same calls.

Only plain arrays and the text of errors travel. JAX is imported late, since readers need none.
"""

import io
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo._threads import in_order

Arrays = Sequence[np.ndarray]
Task = Callable[[], Arrays]


def host_share() -> tuple[int, int]:
    """This process's index, and the number of processes."""
    import jax

    return jax.process_index(), jax.process_count()


def in_turns(tasks: Iterable[Task]) -> list[Arrays]:
    """Every task's result on every host, each of which runs only its own share."""
    host, hosts = host_share()
    if hosts == 1:
        return list(in_order(lambda task: task(), tasks))
    parcels = [_packed(task) if i % hosts == host else None for i, task in enumerate(tasks)]
    return [_sent(parcel) for parcel in parcels]


def on_turn(turn: int, task: Task) -> Arrays:
    """The result of a task that one host runs for all."""
    host, hosts = host_share()
    return _sent(_packed(task) if turn % hosts == host else None)


def _packed(task: Task) -> bytes:
    """An error travels too, or else the other hosts would wait for ever."""
    buffer = io.BytesIO()
    try:
        np.savez(buffer, *task())
    except InputError as error:
        np.savez(buffer := io.BytesIO(), refused=str(error))
    except Exception as error:
        np.savez(buffer := io.BytesIO(), failed=f"Host {host_share()[0]} failed: {error!r}")
    return buffer.getvalue()


def _sent(parcel: bytes | None) -> Arrays:
    """From the one host that has it."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    def spread(data: bytes, size: int) -> bytes:
        words = np.frombuffer(data.ljust(size, b"\0"), np.uint32)
        return np.asarray(broadcast_one_to_all(words, parcel is not None)).tobytes()

    size = int.from_bytes(spread(len(parcel or b"").to_bytes(8), 8))
    # Each new size would be compiled anew.
    whole = spread(parcel or b"", 1 << size.bit_length())[:size]
    with np.load(io.BytesIO(whole), allow_pickle=False) as arrays:
        for name, kind in (("refused", InputError), ("failed", RuntimeError)):
            if name in arrays:
                raise kind(str(arrays[name]))
        return list(arrays.values())
