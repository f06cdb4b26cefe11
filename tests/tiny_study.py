"""A study that compiles quickly. The stored checkpoint is of this study, so it must not change."""

import jax
import jax.numpy as jnp

import jaxic

MODEL = jaxic.Model(jaxic.Gaussian(1.0), jaxic.KnownPropensity(0.5))
MASKS = [[1, 0], [1, 1]]


def generate(key):
    noise, coin = jax.random.normal(key, (2, 40))
    x = jnp.broadcast_to(jnp.array([[1.0, 0.0], [1.0, 1.0]]), (40, 2, 2))
    return jaxic.Data(noise + 0.4 * (coin > 0), coin > 0, x)


def run(generator=generate, **changes):
    options = {"model": MODEL, "masks": MASKS, "criteria": ["ipwic", "qicw"], "replications": 24}
    options |= {"seed": 7, "chunk_size": 4, "test_samples": 0}
    return jaxic.simulate(generator, **options | changes)
