"""How many replications run together, and how many go in one call of the compiled program."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxic._data.units import Units
from jaxic._runtime import batches, device

_MOST_ROUNDS, _FEWEST_CALLS = 16, 16
_MOST_WORK, _LEAST_WORK = 2**21, 2**17  # rows times candidates, in a call of a rewritten program


class Chunks(NamedTuple):
    batch: int  # replications that run together; a call runs its batches in turn
    largest: int
    smallest: int
    room: int = 0  # in the program, which then serves a study of any length

    def of(self, indices: np.ndarray, later: int) -> Iterator[np.ndarray]:
        """Chunks shrink towards the end of the study, so that a slow core holds up no other.

        `later` counts the replications of the settings that follow.
        """
        while len(indices):
            share = 2 * (len(indices) + later) // (3 * device.thread_count())
            size = min(self.largest, max(self.smallest, share))
            yield indices[:size]
            indices = indices[size:]


def plan_chunks(
    replications: int,
    units: Units,
    masks: np.ndarray,
    requested: int | None,
    rewrites: bool,
    handed_on: bool,
) -> Chunks:
    """`handed_on` says that chunks go to an executor or a checkpoint, which need many of them."""
    n, n_arms, _ = units.x.shape
    each_bytes = 64 * n * n_arms * masks.shape[1] * (len(masks) + 8)
    most = device.current().most_replications * jax.local_device_count()
    planned = most if isinstance(device.current(), device.Cpu) else min(most, replications)
    batch = batches.chunk_size(replications if requested else planned, each_bytes, requested)
    if requested:
        return Chunks(batch, batch, batch, batch)
    if rewrites and not handed_on and device.thread_count() > 1:
        largest, smallest = (-(-work // (n * len(masks))) for work in (_MOST_WORK, _LEAST_WORK))
        return Chunks(batch, largest, smallest, largest)
    # A call has a cost of its own, but there must be enough calls to share among workers.
    rounds = -(-replications // batch)
    size = batch * -(-rounds // max(_FEWEST_CALLS, -(-rounds // _MOST_ROUNDS)))
    return Chunks(batch, size, size, batch * _MOST_ROUNDS)
