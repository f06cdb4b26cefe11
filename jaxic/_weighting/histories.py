"""Weights for a treatment over time: a row's is the product of its person's ratios so far.

This extends the paper, and is this project's own.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxic._data.units import Units
from jaxic._weighting.doses import Doses


class Histories(Doses):
    def accumulated(self, values: Array, units: Units, delayed: bool) -> Array:
        person, in_order = units.person[units.order], values[units.order]
        is_first = jnp.append(True, person[1:] != person[:-1])

        def extend(earlier: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            earlier = jnp.where(row[0], 0.0, earlier)
            return earlier + row[1], earlier if delayed else earlier + row[1]

        sums = jax.lax.scan(extend, jnp.zeros(values.shape[1:]), (is_first, in_order))[1]
        return sums[jnp.argsort(units.order)]
