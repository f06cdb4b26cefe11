"""Every sampler of `jax.random` in a generator, rewritten and as written. It may hang."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from numpy.testing import assert_allclose

from jaxic._runtime.compiling import program
from jaxic._runtime.functions import traced

N = 72  # enough for the rewriter's own functions to apply
CHANCE = np.resize([0.0, 1e-300, 1e-9, 0.3, 0.5, 1 - 1e-16, 1.0, 0.75], N)
SIZE = np.resize([0.0, 1e-9, 0.4, 1.0, 9.99, 10.0, 50.0, 1e4, 1e9], N)
POSITIVE = SIZE + 1e-3
PLAIN = "bits cauchy exponential gumbel laplace logistic maxwell normal rademacher uniform"
ONE_PARAMETER = "chisquare gamma loggamma lognormal pareto rayleigh t"
SAMPLERS = {
    **{name: {"shape": (N,)} for name in PLAIN.split()},
    **{name: {0: POSITIVE, "shape": (N,)} for name in ONE_PARAMETER.split()},
    "ball": {0: 2, "shape": (N,)},
    "bernoulli": {0: CHANCE},
    "beta": {0: POSITIVE, 1: POSITIVE[::-1]},
    "binomial": {0: SIZE.round(), 1: CHANCE},
    "categorical": {0: np.column_stack([np.where(CHANCE, CHANCE, -np.inf), CHANCE])},
    "choice": {0: N, "shape": (N,), "p": CHANCE / CHANCE.sum()},
    "dirichlet": {0: POSITIVE.reshape(-1, 3)},
    "double_sided_maxwell": {0: 0.0, 1: 2.0, "shape": (N,)},
    "f": {0: POSITIVE, 1: 3.0},
    "generalized_normal": {0: 0.5, "shape": (N,)},
    "geometric": {0: np.maximum(CHANCE, 1e-9)},
    "multinomial": {0: np.resize([1.0, 0, 30], N), 1: np.column_stack([CHANCE, 1 - CHANCE])},
    "multivariate_normal": {0: np.zeros(2), 1: np.eye(2) + 1, "shape": (N,)},
    "orthogonal": {0: 9},
    "permutation": {0: N},
    "poisson": {0: SIZE},
    "randint": {"shape": (N,), "minval": -3, "maxval": 2**40},
    "triangular": {0: 0.0, 1: CHANCE, 2: 1.0},
    "truncated_normal": {0: np.resize([-np.inf, 0, 2], N), 1: np.resize([np.inf, 3], N)},
    "wald": {0: np.minimum(POSITIVE, 50)},  # beyond that, JAX's own formula cancels to noise
    "weibull_min": {0: 2.0, 1: POSITIVE, "shape": (N,)},
}


def draws(key, name):
    named = {k: value for k, value in SAMPLERS[name].items() if isinstance(k, str)}
    in_order = [value for k, value in SAMPLERS[name].items() if isinstance(k, int)]
    return getattr(random, name)(key, *in_order, **named)


def bins(key, decades):
    whole, tenths = (
        decades(random.randint(key, (N,), -9, 9)),
        1.0 * random.randint(key, (N,), 0, 30),
    )
    edges = [jnp.log10(whole), jnp.exp(jnp.log(whole)), jnp.log1p(whole - 1) / np.log(10)]
    return jnp.floor(jnp.stack([*edges, 0.1 * tenths * 3 / 0.3]))


def main():
    takes_a_key = {
        name
        for name, function in vars(random).items()
        if inspect.isfunction(function) and [*inspect.signature(function).parameters][:1] == ["key"]
    }
    assert takes_a_key - {"clone", "fold_in", "split"} <= SAMPLERS.keys()
    table = 10.0 ** np.arange(-9, 9)
    # A sampler that takes the log of a power would keep all the others from being rewritten.
    parts = [functools.partial(draws, name=name) for name in SAMPLERS]
    parts += [
        functools.partial(bins, decades=lambda k: 10.0**k),
        functools.partial(bins, decades=lambda k: jnp.asarray(table)[k]),
    ]
    with jax.enable_x64():
        generators = [traced(part, "generate", random.key(0)) for part in parts]
        run = program()(lambda generators, seed: [each(random.key(seed)) for each in generators])
        for seed in range(5):
            both = (run(generators, seed, rewrite=each) for each in (True, False))
            for part, ours, written in zip(parts, *both, strict=True):
                assert_allclose(ours, written, rtol=1e-9, err_msg=str(part.keywords))
    print(len(parts))


if __name__ == "__main__":
    main()
