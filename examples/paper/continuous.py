"""Section 5.1: two arms, a normal outcome, and nine candidates. Arm 1 is the treated one."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxic

_PAIRS = [(1, 1), (1, 0), (0, 1)]
MASKS = np.array([treated + control for treated, control in itertools.product(_PAIRS, _PAIRS)])
TRUE_MODEL = 4  # the paper's model 5
_USED_BY_ARM = np.array([[0.0, 0, 1, 1], [1, 1, 0, 0]])


@functools.cache
def generator(n: int):
    def generate(key, d, theta, alpha, beta):
        normals, uniforms = jax.random.split(key)
        draws = jax.random.normal(normals, (n, 7))
        x, z, noise = draws[:, None, :4] * _USED_BY_ARM, draws[:, 4:6], draws[:, 6]
        treated = jax.random.uniform(uniforms, (n,)) < jax.nn.sigmoid(-z @ jnp.array([0.3, alpha]))
        mean = jnp.where(treated, 0.5 * draws[:, 0], theta * draws[:, 2]) + z @ jnp.array(
            [0.5, beta]
        )
        # Both nuisance models see z1 alone, so they are wrong unless alpha and beta are zero.
        return jaxic.Data(mean + jnp.sqrt(0.75 - beta**2) * noise, treated, x, z[:, :1])

    return generate


def log_e(alpha, z):
    eta = alpha * z[0]
    return eta * np.array([1.0, 0.0]) - jnp.log1p(jnp.exp(eta))


def log_p(beta, y, x, z, arm):
    # The mean is linear in x as well as z. The variance does not affect DRIC.
    return -((y - x @ beta[:4] - beta[4] * z[0]) ** 2) / 2


def model(d, **_):
    return jaxic.Model(
        jaxic.Gaussian(scale=1.0),
        jaxic.Propensity(log_e, 0.0),
        jaxic.Outcome(log_p, np.zeros(5)),
        target=jnp.array([d, 1.0]),
    )
