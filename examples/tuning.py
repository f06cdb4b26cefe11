"""Tuning a likelihood's constant with optax, by the gradient of IPWIC through the solver."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxic

TRUE_DF = 4.0


def sample(n: int = 2000) -> jaxic.Data:
    rng = np.random.default_rng(0)
    z = rng.normal(size=(n, 1))
    arm = rng.random(n) < 1 / (1 + np.exp(-z[:, 0]))
    x = np.broadcast_to([[1.0, 0.0], [1.0, 1.0]], (n, 2, 2))
    return jaxic.Data(0.5 * arm + rng.standard_t(TRUE_DF, n), arm, x, z)


def criterion(log_df: jax.Array, data: jaxic.Data) -> jax.Array:
    family = jaxic.Family(lambda y, eta: jax.scipy.stats.t.logpdf(y, jnp.exp(log_df), eta))
    return jaxic.ipwic(jaxic.Model(family), data).value


def main() -> float:
    data, optimizer = sample(), optax.adam(optax.cosine_decay_schedule(0.2, 80))
    with jax.enable_x64():
        slope = jax.jit(jax.grad(criterion))
        log_df = jnp.log(20.0)
        state = optimizer.init(log_df)
        for _ in range(80):
            step, state = optimizer.update(slope(log_df, data), state)
            log_df += step
    print(f"Degrees of freedom: {np.exp(log_df):.2f}; the data have {TRUE_DF:g}")
    return float(np.exp(log_df))


if __name__ == "__main__":
    main()
