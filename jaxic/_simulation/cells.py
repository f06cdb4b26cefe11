"""One point of a study's grid, ready to run: what any offers, and that of a study on arrays."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxic._base.method import Method
from jaxic._base.types import PyTree
from jaxic._runtime import batches
from jaxic._runtime.fingerprint import fingerprint
from jaxic._runtime.functions import results_of
from jaxic._runtime.work import rounded_up
from jaxic._simulation.checkpoint import Origin
from jaxic._simulation.chunks import Chunks
from jaxic._simulation.host_draws import HostGenerator, digests_of
from jaxic._simulation.replication import Experiment, Limits, replicate_chunk
from jaxic._simulation.truths import Parameter, parameters_of


class Layout(NamedTuple):
    """What a replication's results consist of."""

    methods: tuple[Method, ...]
    masks: np.ndarray
    test_samples: int
    parameters: list[Parameter]
    statistic: PyTree = None  # its shapes
    reported: Any = None  # a frame with the labels of each row that is reported


class Cell(Protocol):
    @property
    def chunks(self) -> Chunks: ...

    @property
    def layout(self) -> Layout: ...

    @property
    def is_drawn_on_the_host(self) -> bool: ...

    def run(self, indices: np.ndarray, is_stored: bool = False) -> dict[str, np.ndarray]:
        """Those replications. If they are to be stored, with the digests of their "samples"."""

    def origin(self) -> Origin:
        """Without the samples, which are each chunk's own."""

    def digests(self, indices: np.ndarray) -> str: ...


class ArrayCell(NamedTuple):
    experiment: Experiment
    setting: dict[str, Any]  # the part that is traced
    host: HostGenerator | None
    chunks: Chunks
    rewrites: bool  # whether the CPU rewriter runs
    n_rows: int
    limits: Limits | None = None

    @property
    def layout(self) -> Layout:
        own = self.experiment
        parameters = parameters_of(results_of(own.models)[0].likelihood, own.masks.shape[1])
        statistic = own.statistic and results_of(own.statistic)
        return Layout(own.methods, own.masks, own.test_samples, parameters, statistic)

    @property
    def is_drawn_on_the_host(self) -> bool:
        return self.host is not None

    def run(self, indices: np.ndarray, is_stored: bool = False) -> dict[str, np.ndarray]:
        batch = rounded_up(self.chunks.batch, jax.local_device_count())
        if self.rewrites and jax.local_device_count() == 1:
            # A rewritten replication vectorises over its rows, and alone fits the fastest cache.
            batch = 1
        return batches.Halving(batch)(functools.partial(self._in_batches, indices, is_stored))

    def origin(self) -> Origin:
        own = self.experiment
        return Origin(digest_of((own.generate, own.models)), digest_of(own.statistic), "")

    def digests(self, indices: np.ndarray) -> str:
        return self.host.digests(indices, self.experiment.test_samples) if self.host else ""

    def _in_batches(
        self, indices: np.ndarray, is_stored: bool, batch: int
    ) -> dict[str, np.ndarray]:
        room, count = rounded_up(self.chunks.room, batch), len(indices)
        items: PyTree = batches.padded(indices, room)
        if self.host is not None:
            drawn = items[: rounded_up(count, batch)]
            items = self.host.replications(drawn, room, self.experiment.test_samples)
        about = {"samples": np.array(digests_of(items, count))} if self.host and is_stored else {}
        items = jax.tree.map(lambda leaf: leaf.reshape(-1, batch, *leaf.shape[1:]), items)
        given = (self.experiment, self.setting, self.limits, items, np.int64(-(-count // batch)))
        results = {
            name: np.asarray(values).reshape(room, *values.shape[2:])[:count]
            for name, values in replicate_chunk(*given, rewrite=self.rewrites).items()
        }
        return unmeasured(results["value"].shape) | results | about


def digest_of(tree: PyTree) -> str:
    """It is empty if some function in the tree cannot be read."""
    found = fingerprint(jax.tree.flatten(tree))
    return "" if found.opaque else found.digest


def unmeasured(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """What a study without test samples lacks, as NaNs that take no memory."""
    return dict.fromkeys(("bias", "excess_risk"), np.broadcast_to(np.nan, shape))
