"""The weighted estimator under regimes: a row counts once for each that its person has followed."""

import dataclasses
from typing import Self

import jax
import numpy as np

from jaxic._base.memory import aligned, taken
from jaxic._base.method import Method
from jaxic._data.data import ReadData
from jaxic._data.units import Units
from jaxic._designs.design import Exposed, Lowered, Sample
from jaxic._designs.estimators.weighted import identified, model_of
from jaxic._designs.reading.reading import Reading
from jaxic._weighting.factors import Decisions


@dataclasses.dataclass(frozen=True)
class Cloned:
    """The data hold every row once, for the models of the weights, and then those that follow."""

    @staticmethod
    def suits(exposed: Exposed, method: Method) -> bool:
        return exposed.followed is not None and not method.augmented

    @classmethod
    def infer(cls, reading: Reading) -> Self:
        return cls()

    def lower(self, sample: Sample) -> Lowered:
        reading, exposed, followed = sample.reading, sample.exposed, sample.exposed.followed
        assert followed is not None
        n, person = len(reading.frame), reading.periods.person
        source = np.append(np.arange(n), followed.row)
        is_copy = np.arange(len(source)) >= n
        given = {"y": reading.y, "step": reading.step, "cluster": person}
        arrays = jax.tree.map(
            lambda rows: taken(rows, source), given | exposed.arrays | reading.per_row
        )

        def on_copies(name: str, rows: Decisions) -> Decisions:
            is_fixed = np.append(rows.counts[:n], followed.is_fixed)
            counts = is_fixed if name == "propensity" else rows.counts
            return rows._replace(counts=counts, fitted=rows.counts * ~is_copy)

        x = aligned((len(source), sample.x.shape[1]))
        x[:n], x[n:] = 0.0, sample.x
        arrays |= {
            "x": x,
            "id": np.append(person, person[-1] + 1 + followed.history),
            "observed": arrays["observed"] & is_copy,
            "for_weights": {k: on_copies(k, rows) for k, rows in arrays["for_weights"].items()},
        }
        data = ReadData(**arrays)
        family, factor = identified(
            sample, reading.response.family, data.x, data.observed, data.step
        )
        model = model_of(sample, family, **exposed.options)
        return Lowered(model, data, factor, reading.members, exposed.nuisance_models, source)

    def trained(self, sample: Sample, lowered: Lowered, units: Units) -> Lowered:
        return lowered
