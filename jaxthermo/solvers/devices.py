"""Share work among devices and hosts."""

from collections.abc import Callable
from functools import cache

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree, Shaped


@cache
def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), ("work",))


def map_items(function: Callable, shared: PyTree, items: PyTree, block: int = 1) -> PyTree:
    """`function(shared, item)` along the items' first axis, sharded over this host's devices.

    A CPU maps `block` items at a time, so that they stay in its cache; an accelerator takes all.
    """

    def run(shared: PyTree, items: PyTree) -> PyTree:
        with jax.default_matmul_precision("highest"):
            if jax.default_backend() != "cpu":
                return jax.vmap(function, (None, 0))(shared, items)
            size = None if block == 1 else block
            return jax.lax.map(lambda item: function(shared, item), items, batch_size=size)

    if jax.local_device_count() == 1:
        return run(shared, items)
    whole, split = PartitionSpec(), PartitionSpec("work")
    sharded = jax.shard_map(
        run, mesh=_mesh(), in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return sharded(shared, items)


def sum_over_hosts(arrays: PyTree) -> PyTree:
    """The sum of every process's NumPy arrays, on each of them."""
    if jax.process_count() == 1:
        return arrays
    from jax.experimental.multihost_utils import process_allgather

    def total(array: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
        # Sent as bits, because JAX would round float64 to float32.
        bits = process_allgather(np.ascontiguousarray(array).reshape(-1).view(np.uint32))
        return np.asarray(bits).view(array.dtype).sum(axis=0).reshape(array.shape)

    return jax.tree.map(total, arrays)
