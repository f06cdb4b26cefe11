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
        is_first = jnp.append(True, person[1:] != person[:-1])[:, None]
        in_order = jnp.where(is_first, 0.0, jnp.roll(in_order, 1, 0)) if delayed else in_order
        places = jnp.arange(len(person))
        earlier = places - jax.lax.cummax(jnp.where(is_first[:, 0], places, 0))

        # After k rounds a row holds the sum of its person's last 2**k rows. Each round is parallel.
        def double(k: Array, sums: Array) -> Array:
            return sums + jnp.where((earlier >= 2**k)[:, None], jnp.roll(sums, 2**k, 0), 0.0)

        def if_needed(k: Array, sums: Array) -> Array:
            return jax.lax.cond(earlier.max() >= 2**k, double, lambda _, same: same, k, sums)

        sums = jax.lax.fori_loop(0, (len(person) - 1).bit_length(), if_needed, in_order)
        return jnp.zeros_like(sums).at[units.order].set(sums, unique_indices=True)
