"""Where a stage's arrays live: batches are split over a mesh of one axis, and the state is copied or split."""

import warnings
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxroi.errors import JaxroiWarning, TrainingError
from jaxroi.training.recipe import Stage

_AXIS = "data"
_FEWEST_VALUES_TO_SPLIT = 2**12


def devices_for(stage: Stage) -> int:
    """All devices or, on one host, as many as share the batch evenly."""
    available, (part, rest) = jax.device_count(), divmod(stage.batch_size, stage.accumulate)
    if rest:
        raise TrainingError(f"batch_size {stage.batch_size} is not a multiple of accumulate = {stage.accumulate}")
    count = max(count for count in range(1, available + 1) if part % count == 0)
    if count < available:
        problem = f"stage {stage.name} needs a batch_size that is a multiple of {available * stage.accumulate}"
        if jax.process_count() > 1:
            raise TrainingError(f"{problem} to run on {available} devices, not {stage.batch_size}")
        warnings.warn(f"{problem} to use all {available} devices; it uses {count}", JaxroiWarning, 2)
    return count


class Layout:
    def __init__(self, count: int | None = None, shard_parameters: bool = False) -> None:
        # In this order, each host's devices hold one run of a batch's rows.
        devices = sorted(jax.devices(), key=lambda device: (device.process_index, device.id))[:count]
        self._mesh, self._shard_parameters = Mesh(np.array(devices), (_AXIS,)), shard_parameters
        self.copied = NamedSharding(self._mesh, PartitionSpec())

    def of_state(self, tree: Any) -> Any:
        """With `shard_parameters`, each large array is split along the longest axis that divides evenly."""

        def of_leaf(leaf: Any) -> NamedSharding:
            axes = [axis for axis, length in enumerate(leaf.shape) if length % self._mesh.size == 0]
            if not (self._shard_parameters and axes and leaf.size >= _FEWEST_VALUES_TO_SPLIT):
                return self.copied
            return NamedSharding(self._mesh, PartitionSpec(*[None] * max(axes, key=leaf.shape.__getitem__), _AXIS))

        return jax.tree.map(of_leaf, tree)

    def put(self, tree: Any) -> Any:
        """NumPy arrays that are the same on every host."""
        return jax.tree.map(
            lambda leaf, sharding: jax.make_array_from_callback(leaf.shape, sharding, lambda at: np.array(leaf[at])),
            tree,
            self.of_state(tree),
        )

    def put_batch(self, batch: Any) -> Any:
        """From this host's rows."""
        rows = NamedSharding(self._mesh, PartitionSpec(_AXIS))
        return jax.tree.map(lambda leaf: jax.make_array_from_process_local_data(rows, leaf), batch)

    def fetch(self, tree: Any) -> Any:
        """Whole NumPy copies. Every host must call it."""
        if not all(leaf.is_fully_addressable or leaf.is_fully_replicated for leaf in jax.tree.leaves(tree)):
            tree = jax.jit(_unchanged, out_shardings=self.copied)(tree)
        return jax.tree.map(np.array, tree)


def _unchanged(tree: Any) -> Any:
    return tree


def on_any_host(flag: bool) -> bool:
    """Waits for every host to call it."""
    return bool(multihost_utils.process_allgather(np.array(flag)).any()) if jax.process_count() > 1 else flag
