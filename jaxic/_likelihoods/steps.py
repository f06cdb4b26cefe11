"""A log hazard whose intercept is a step function of time. The method is this project's own.

Each index has room for the same number of steps, which come before its coefficients in theta. A
row says which step it lies in, so the steps need no columns, and one model serves any table. A
step in which no event counts has no hazard: it is held fixed, and is reported as minus infinity.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxic._data.units import Units
from jaxic._engine.linalg import Basis
from jaxic._likelihoods.index_model import IndexModel, whitening
from jaxic._likelihoods.protocol import Loss
from jaxic._runtime.blocks import sum_blocks
from jaxic._runtime.trees import is_traced

# It stands for minus infinity: its exponential adds nothing to any sum, and spoils no derivative.
NO_HAZARD = -200.0


class Stepped(IndexModel):
    """The outcome holds each cause's events, and then the time at risk.

    Its constants say which steps have a hazard, for each cause in turn. `idle` lists the cause
    and the column of each coefficient that is held at zero.
    """

    idle: tuple[tuple[int, int], ...]

    def __init__(self, base: IndexModel, n_steps: int, idle: tuple[tuple[int, int], ...]) -> None:
        vars(self).update(vars(base), n_steps=n_steps, idle=idle)

    def over_theta(self, masks: Any) -> Any:
        xp: Any = jnp if is_traced(masks) else np
        steps = xp.ones((*masks.shape[:-1], self.n_steps), bool)
        return super().over_theta(xp.concatenate([steps, masks], axis=-1))

    def typical(self, unit: Units) -> tuple[Array, Array]:
        size = self.indices * (self.n_steps + unit.x.shape[-1])
        return jnp.zeros(size), jnp.ones(self.indices * self.n_steps)

    def start(self, units: Units, weights: Array) -> tuple[Array, Array]:
        """Each step starts from its own crude rate."""
        assert self.start_eta is not None
        sums, has_events = self._by_step(units.y, units, weights)
        rates = jax.vmap(jax.vmap(self.start_eta))(sums).reshape(*has_events.shape, -1)
        own = jnp.where(has_events, jnp.einsum("ksk->ks", rates), 0.0)
        start = jnp.pad(own, ((0, 0), (0, units.x.shape[-1]))).ravel()
        return jax.lax.stop_gradient(start), 1.0 * has_events.ravel()

    def estimable(self, constants: Any, size: int) -> Any:
        xp: Any = jnp if is_traced(constants) else np
        others = np.ones((self.indices, size // self.indices - self.n_steps), bool)
        for place in self.idle:
            others[place] = False
        return xp.concatenate([constants.reshape(self.indices, -1) > 0, others], axis=1).ravel()

    def reported(self, theta: Array, constants: Array) -> Array:
        is_step = np.arange(len(theta)) % (len(theta) // self.indices) < self.n_steps
        return jnp.where(is_step & ~self.estimable(constants, len(theta)), -jnp.inf, theta)

    def basis(self, x: Array, weights: Array, units: Units) -> Basis:
        """The columns are centred within each step, and then made roughly uncorrelated."""
        x, weights = jax.lax.stop_gradient((x.reshape(len(x), -1), weights.ravel()))
        sums, has_events = self._by_step(jnp.column_stack([x, jnp.ones(len(x))]), units, weights)
        means = jnp.where(has_events[..., None], sums[..., :-1] / sums[..., -1:], 0.0)
        size, below = self.n_steps**0.5 * jnp.eye(self.n_steps), jnp.zeros(means[0].T.shape)

        def of_cause(k: int) -> Basis:
            step = units.step[:, k]
            own = whitening(x - means[k][step], weights * has_events[k][step] * (step >= 0))
            return Basis(
                jnp.block([[size, -means[k] @ own.to_params], [below, own.to_params]]),
                jnp.block([[size / self.n_steps, means[k] / size[0, 0]], [below, own.from_params]]),
            )

        each = [of_cause(k) for k in range(self.indices)]
        return Basis(*(block_diag(*parts) for parts in zip(*each, strict=True)))

    def designs(self, x: Array, step: Any, basis: Basis) -> list[Array]:
        """`basis` may have only the columns that `met_in` picks."""
        each = [
            jnp.split(own, self.indices, 1)[k]
            for k, own in enumerate(jnp.split(basis.to_params, self.indices))
        ]
        in_step, size = self._in_step(step), self.n_steps
        return [in_step[..., k, :] @ own[:size] + x @ own[size:] for k, own in enumerate(each)]

    def step_key(self, units: Units) -> Array:
        return (units.step + 1) @ (self.n_steps + 1) ** jnp.arange(self.indices)

    def met_in(self, step: Any, size: int) -> Array:
        others = jnp.eye(size // self.indices - self.n_steps)
        return block_diag(*(part for own in self._in_step(step) for part in (own, others)))

    def indices_at(self, point: Array, basis: Basis, x: Array, unit: Units) -> tuple[Array, Array]:
        pairs = zip(self.designs(x, unit.step, basis), point.reshape(self.indices, -1), strict=True)
        etas = [design @ own for design, own in pairs]
        return etas[0] if self.indices == 1 else jnp.stack(etas, axis=-1), jnp.zeros(0)

    def index_loss(self, eta: Array, extra: Array, constants: Array, unit: Units) -> Loss:
        has_hazard = jnp.sum(self._in_step(unit.step) * constants.reshape(self.indices, -1), -1)
        eta = jnp.where(has_hazard.reshape(eta.shape) > 0, eta, NO_HAZARD)
        return super().index_loss(eta, extra, constants, unit)

    def predictor(self, theta: Any, x: Any, step: Any) -> Any:
        xp: Any = jnp if is_traced((theta, x, step)) else np
        own = theta.reshape(self.indices, -1)
        steps = xp.maximum(own[:, : self.n_steps], NO_HAZARD)[np.arange(self.indices), step]
        return x @ own[:, self.n_steps :].T + xp.where(step >= 0, steps, NO_HAZARD)

    def _in_step(self, step: Array) -> Array:
        return (step[..., None] == jnp.arange(self.n_steps)).astype(jnp.float64)

    def _by_step(self, values: Array, units: Units, weights: Array) -> tuple[Array, Array]:
        """The weighted sums of `values`, (causes, steps, columns), and which steps have events."""

        def of_rows(rows: tuple[Any, ...], row_mask: Array) -> tuple[Array, Array]:
            values, y, step, weights, _ = rows
            shares = self._in_step(step) * (weights * row_mask)[:, None, None]
            events = jnp.einsum("nks,nk->ks", shares, jnp.abs(y[:, :-1]))
            return jnp.einsum("nks,nc->ksc", shares, values), events

        sums, events = sum_blocks(of_rows, (values, units.y, units.step, weights, units.present))
        return sums, events > 0
