"""Samples that are drawn on the host: by a generator in NumPy, or any that gives tables."""

import hashlib
import threading
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxic._base.errors import InputError, JaxicError, first_line
from jaxic._base.types import Function, PyTree
from jaxic._data.data import Data
from jaxic._engine import inputs
from jaxic._runtime.compiling import program
from jaxic._runtime.functions import describe
from jaxic._runtime.precision import as_float, as_floats
from jaxic._runtime.trees import to_numpy
from jaxic._simulation.replication import TESTING, TRAINING, key_of

# A generator need not be safe in threads, and would hold Python's lock in any case.
ONE_AT_A_TIME = threading.Lock()
FOR_TABLES = "For tables, pass an analysis from jaxic.prepare in place of the model and its masks."
_TREES = ("z", "outcome_z", "censoring_z")


@program()
def _drawn(generate: Function, numbers: jax.Array, setting: dict[str, Any]) -> PyTree:
    return generate(key_of(*numbers), **setting)


class HostGenerator(NamedTuple):
    function: Function
    point: dict[str, Any]
    seed: int
    is_traced: bool = False  # whether it is written in JAX, and so takes a key

    def drawn(self, stream: int, index: int, copy: int = 0) -> Any:
        if self.is_traced:
            numbers = np.array([self.seed, stream, index, copy])
            return to_numpy(_drawn(self.function, numbers, self.point))
        # NumPy ignores trailing zeros, so the fitted sample's entropy is [seed, index].
        rng = np.random.default_rng([self.seed, index, *[stream, copy] * (stream != TRAINING)])
        try:
            return self.function(rng, **self.point)
        except JaxicError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.name} failed in replication {index}: {type(error).__name__}: "
                f"{first_line(error)} It is given a numpy.random.Generator, and every setting."
            ) from error

    def check(self, digest: Callable[[int], str]) -> None:
        """That a replication depends on `rng` and on nothing else. `digest` is given its number."""
        if (first := digest(0)) != digest(0):
            raise InputError(
                f"{self.name} also draws from another source than its rng, such as np.random, so "
                "the study could not be repeated. Draw only from rng."
            )
        if all(digest(index) == first for index in (1, 2)):
            raise InputError(
                f"{self.name} ignores its rng, so every replication would be the same."
            )

    def _arrays(self, stream: int, index: int, copy: int) -> dict[str, PyTree]:
        if not isinstance(data := self.drawn(stream, index, copy), Data):
            raise InputError(
                f"{self.name} must return a jaxic.Data, not {type(data).__name__}. {FOR_TABLES}"
            )
        return {k: _as_array(k, value) for k, value in vars(data).items() if value is not None}

    def checked_sample(self) -> Data:
        """The first one."""
        self.check(lambda index: self.digests(np.array([index]), 0))
        return Data(**self._arrays(TRAINING, 0, 0))

    def samples(self, stream: int, indices: Iterable[int], room: int, copy: int = 0) -> Data:
        """Stacked along a first axis of length `room`, whose unused rows are never read."""
        stacked: list[np.ndarray] = []
        with ONE_AT_A_TIME:
            for row, index in enumerate(indices):
                leaves, structure = jax.tree.flatten(self._arrays(stream, int(index), copy))
                stacked = stacked or [np.zeros((room, *leaf.shape), leaf.dtype) for leaf in leaves]
                if [leaf.shape for leaf in leaves] != [whole.shape[1:] for whole in stacked]:
                    raise InputError(
                        f"{self.name} gave arrays of other shapes in replication {index}. Keep "
                        "the number of rows fixed; a row of weight zero counts as absent."
                    )
                for whole, leaf in zip(stacked, leaves, strict=True):
                    whole[row] = leaf
        return Data(**jax.tree.unflatten(structure, stacked))

    def replications(self, indices: np.ndarray, room: int, test_samples: int) -> PyTree:
        """What `Experiment.data` reads in place of the replications' numbers."""
        fresh = [self.samples(TESTING, indices, room, copy) for copy in range(test_samples)]
        tests = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *fresh) if fresh else None
        return self.samples(TRAINING, indices, room), tests

    def digests(self, indices: np.ndarray, test_samples: int) -> str:
        """Of each replication's data, one after another."""
        return digests_of(self.replications(indices, len(indices), test_samples), len(indices))

    @property
    def name(self) -> str:
        return describe(self.function, "generate")


def digests_of(replications: PyTree, count: int) -> str:
    leaves = jax.tree.leaves(replications)
    rows = (b"".join(leaf[row].tobytes() for leaf in leaves) for row in range(count))
    return "".join(hashlib.blake2b(row, digest_size=8).hexdigest() for row in rows)


def _as_array(name: str, value: Any) -> PyTree:
    if name in ("cluster", "id"):
        return inputs.clusters(value, len(value), name)
    if type(value) is np.ndarray and value.dtype in (np.float64, np.bool_):
        return value.astype(np.float64, copy=False)  # the usual case, in every replication
    return as_floats(value, name) if name in _TREES else as_float(value, name)
