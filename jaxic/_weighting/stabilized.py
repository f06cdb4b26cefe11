"""A further factor for arms: the share of units that are observed in each."""

import jax.numpy as jnp

from jaxic._base.types import PyTree
from jaxic._data.units import Units
from jaxic._engine.block import fit_block
from jaxic._engine.fitting import Solver
from jaxic._weighting.protocol import Layer, NuisanceFit, Params, Weights


class Stabilized(Layer):
    def fit(self, units: Units, solver: Solver) -> dict[str, NuisanceFit]:
        seen = units.in_arm if units.observed is None else units.in_arm * units.observed[:, None]
        block = fit_block(
            lambda shares, row: -jnp.sum((row - shares) ** 2),
            jnp.zeros(units.n_arms),
            seen,
            units.weight,
            solver._replace(optimizer=None),
            is_regression=True,
        )
        return self.inner.fit(units, solver) | {"shares": NuisanceFit(block, jnp.int32(0))}

    def weights(self, params: Params, fitted: Params, unit: Units, carried: PyTree) -> Weights:
        inner, shares = self.inner.weights(params, fitted, unit, carried), params["shares"]
        own = jnp.sum(shares * unit.in_arm)
        return inner._replace(inverse=inner.inverse * own, arms=inner.arms * shares)
