"""Section 5.2: five arms, a logit-normal outcome, and polynomials in the arm of order 0 to 3."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxic

MASKS = np.tri(4, dtype=bool)
_POWERS = np.vander(np.arange(1.0, 6.0), 4, increasing=True)
# The paper ties the random effect's scale to beta. It is held at its value for beta = (0.2, 0).
_GIVEN_Z = jaxic.LogitNormal(scale=np.sqrt(1 - 0.2**2))


@functools.cache
def generator(n: int):
    def generate(key, slope, bend, alpha, beta):
        keys = jax.random.split(key, 4)
        z = jax.random.uniform(keys[0], (n, 2), minval=-np.sqrt(3), maxval=np.sqrt(3))
        logits = jnp.column_stack([z[:, :1] * np.array([0.2, -0.15, -0.25, 0.4]), alpha * z[:, 1]])
        arm = jax.random.categorical(keys[1], logits)
        eta = 0.5 + slope * arm + bend * arm**2 + z @ jnp.array([0.2, beta])
        eta += jnp.sqrt(1 - 0.2**2 - beta**2) * jax.random.normal(keys[2], (n,))
        y = jax.random.bernoulli(keys[3], jax.nn.sigmoid(eta))
        return jaxic.Data(y, arm, np.broadcast_to(_POWERS, (n, 5, 4)), z[:, :1])

    return generate


def log_e(alpha, z):
    return jax.nn.log_softmax(jnp.append(alpha * z[0], 0.0))


def log_p(beta, y, x, z, arm):
    return _GIVEN_Z.log_f(y, x @ beta[:4] + beta[4] * z[0])


MODEL = jaxic.Model(
    jaxic.LogitNormal(),
    jaxic.Propensity(log_e, np.zeros(4)),
    jaxic.Outcome(log_p, np.zeros(5), support=[0, 1]),
)
