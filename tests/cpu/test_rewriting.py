"""Programs rewritten for the CPU give the values of the programs as written."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tiny_study
from helpers import ROOT, python, study
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxic
from jaxic._cpu.factors import factored
from jaxic._runtime import compiling, rewriter, versions, work


def every_rule(a, b):
    """`a` and `b` have one shape, of four axes. Their product is stored with its longest last."""
    c = jnp.exp(a / 4) * b.T.T - jnp.log1p(b**2)
    sizes = [max(1, n - 1) for n in c.shape]
    for axis in range(4):
        front = jnp.moveaxis(c, axis, 0)
        yield c.sum(axis), c.max(axis), (c > 0).any(axis), c.sum((axis, (axis + 2) % 4))
        yield jnp.concatenate([c, a], axis), jnp.stack([c, b], axis), jnp.expand_dims(c, axis)
        yield jnp.take(c, np.array([[0, -1], [-1, -1]]), axis), jnp.cumsum(c, axis)
        yield jnp.split(c, [1], axis), jnp.unstack(c, axis=axis)[-1], front[::2], front[0]
        yield lax.pad(front, 7.0, [(1, -1, 1), *[(0, 0, 0)] * 3])
        yield jnp.take_along_axis(c, jnp.argmax(a, axis, keepdims=True), axis)
        yield front.reshape(len(front), -1), front.reshape(-1, *front.shape[2:]).reshape(c.shape)
        yield jnp.tensordot(c, b[0, 0, 0][:, None] * front[:, 0, 0, 0], (axis, 1))
    for subscripts in ("ijkl,ijkm->ilm", "ijkl,mjkl->jmi", "ijkl,ijml->ikm", "ijkl,imkn->knjlm"):
        yield jnp.einsum(subscripts, c, a * b)
    yield jnp.pad(c, [(1, 0), (0, 2), (0, 0), (1, 1)]), c * c[:1, :, :1] + c[0, 0]
    yield lax.dynamic_slice(c, [jnp.sum(a > 0) % 2, 1, 0, 1], sizes)
    yield lax.scan(lambda total, row: (total / 2 + row * c[0], total), c[-1], c)
    yield jax.vmap(lambda x: lax.while_loop(lambda y: y.max() < 9, lambda y: 2 * y + c[0] ** 2, x))(
        c**2 + 0.1
    )


def both_ways(function, *args):
    """Each result of the rewritten program, with that of the program as written."""
    found = compiling.program()(function)(*args, rewrite=True)
    pairs = [*zip(*map(jax.tree.leaves, (found, jax.jit(function)(*args))), strict=True)]
    assert all((a.shape, a.dtype) == (b.shape, b.dtype) for a, b in pairs)
    return pairs


@pytest.mark.parametrize(
    "shape", [(40, 3, 6, 2), (3, 40, 1, 6), (3, 3, 43, 3), (20, 2, 2, 20), (1, 18, 19, 5)], ids=str
)
def test_every_rule_keeps_the_values(x64, shape):
    a, b = np.random.default_rng(0).normal(size=(2, *shape))
    for ours, written in both_ways(lambda a, b: list(every_rule(a, b)), a, b):
        assert_allclose(ours, written, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("n", [33, 200, 301])
def test_long_sums_of_small_products_keep_their_values(x64, n):
    def function(a, b):
        forms = ("bnhi,bnhi->b", "bnhi,bnhj->bji", "bnhi,bnhj->hbij", "bnhi,bnki->khb")
        return [jnp.einsum(form, a, b) for form in forms]

    for ours, written in both_ways(function, *np.random.default_rng(0).random((2, 17, n, 2, 3))):
        assert_allclose(ours, written, rtol=1e-13)


def random_product(rng, x, depth):
    """Products of slices of `x`, through the steps that factors are carried across."""
    if depth == 0:
        parts = [x, x[:1], x[:, :1], x[:, :1, :1], x[0, 0], x[1, 2, 3], jnp.ones(x.shape), 2.5]
        return jnp.asarray(parts[rng.integers(len(parts))])
    a, b = (random_product(rng, x, depth - 1) for _ in range(2))
    whole = jnp.broadcast_to(a, x.shape)
    forms = [
        lambda: a * b,
        lambda: -a * b * a,
        lambda: a / b,
        lambda: (jnp.zeros(x.shape[1:]) + a) * b,
        lambda: jnp.abs(a) + b * b,
        lambda: (whole.T * jnp.broadcast_to(b, x.shape).T).T,
        lambda: (whole * b).sum(rng.integers(3), keepdims=True),
        lambda: (whole[None] * b).squeeze(0).sum(0),
    ]
    return forms[rng.integers(len(forms))]()


def test_reordered_products_keep_their_values(x64):
    def function(x):
        return [random_product(np.random.default_rng(seed), x, 3) for seed in range(60)]

    for ours, written in both_ways(function, 0.5 + np.random.default_rng(0).random((3, 20, 4))):
        assert_allclose(ours, written, rtol=1e-13)


def test_reordered_products_keep_what_is_not_finite(x64):
    def function(x, by):
        scaled = x * by[:, None]
        return scaled * 0, (-scaled / 2).sum(1), x / by[0], (x[:, :0] * by[:, None]).sum(1)

    x = np.tile(np.arange(1.0, 21), (4, 1))
    for ours, written in both_ways(function, x, np.array([0, np.inf, np.nan, 3])):
        assert_array_equal(ours, written)


def test_small_factors_are_multiplied_first(x64):
    closed = jax.make_jaxpr(lambda x, w, s: (-(x * s) / 2 * w * x).sum(0))(
        np.ones((5, 40)), np.ones(40), 2.0
    )
    steps = factored(closed, ()).eqns
    assert [step.primitive.name for step in steps if step.outvars[0].aval.size == 200] == ["mul"]


def test_only_equal_steps_are_merged(x64):
    def function(x):
        shifted = jax.jit(lambda x, by: x + by)
        return 1 / (x * 0.0), 1 / (x * -0.0), shifted(x, 1), shifted(x, 2), x[1:], x[:-1], x[1:]

    for ours, written in both_ways(function, np.arange(1.0, 40)):
        assert_array_equal(ours, written)


@pytest.mark.parametrize(
    ("impl", "partitionable"), [("threefry2x32", True), ("threefry2x32", False), ("rbg", True)]
)
def test_random_draws_keep_their_bits(x64, impl, partitionable):
    outside = jax.random.key(1, impl=impl)

    def draws(index):
        root = jax.random.key(2**40 + 7, impl=impl)
        keys = jax.random.split(jax.random.fold_in(jax.random.fold_in(root, index), 3), (2, 3))
        each = jax.vmap(lambda key: jax.random.bits(key, (30, 3), "uint64"))(keys[0])
        narrow = [jax.random.bits(keys[1, 0], (2, 25), f"uint{width}") for width in (8, 32)]
        return jax.random.key_data(keys), each, narrow, jax.random.uniform(outside, (40,))

    with jax.threefry_partitionable(partitionable):
        for ours, written in both_ways(jax.vmap(draws), np.arange(20) * 10**8):
            assert_array_equal(ours, written)


def test_normal_draws_keep_their_values(x64):
    for ours, written in both_ways(lambda: jax.random.normal(jax.random.key(0), (9999, 3))):
        assert_allclose(ours, written, rtol=1e-12)


def kernel_edges(x, y):
    """What cannot go in a kernel, between steps that can, and awkward values that cross over."""
    key = jax.random.fold_in(jax.random.key((y > 0).sum()), 3)
    yield jnp.sort(x * 2, axis=0).sum(0) + jnp.linalg.cholesky(x.T @ x + 1)
    yield jax.random.permutation(key, y) + jax.random.gamma(key, 2.0, y.shape)
    yield jax.pure_callback(np.flip, y > 0, y * 2 > 1) + y
    yield lax.cond(y[0] > 0, x.sum, y.sum) * 2, jax.ops.segment_sum(y, (y > 0).astype(int), 2)
    yield lax.fori_loop(0, 9, lambda _, a: lax.optimization_barrier(a + 1) * 2, y[:1])
    yield lax.fori_loop(0, 3, lambda k, a: lax.dynamic_update_slice(a, a[:1] + k, (k, 0)), x)
    yield lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[2], s[1] + s[2]), (0, y, y))
    yield lax.scan(lambda key, _: (jax.random.split(key)[0], jax.random.normal(key)), key, y)[1]
    yield x[:0] + 1, x[jnp.argmax(y)], (9 * x).astype(int).T @ (9 * y).astype(int)


@pytest.mark.parametrize(
    "function", [lambda x, y: list(kernel_edges(x, y)), lambda x, y: (x * 2, y[:0].sum())]
)
def test_kernels_keep_their_values_at_their_edges(x64, function):
    x = np.random.default_rng(0).normal(size=(100, 4))
    for ours, written in both_ways(function, x, x[:, 1]):
        assert_allclose(ours, written, rtol=1e-11, atol=1e-11)


def test_a_program_is_rewritten_the_same_way_every_time(x64):
    """Otherwise the compile cache would never find it."""

    def text():
        program = jax.jit(lambda *parts: rewriter.applied(lambda: jnp.stack(parts).prod(0)))
        return program.lower(*np.ones((12, 20))).as_text()

    assert len({text() for _ in range(5)}) == 1


def test_a_rewritten_program_runs_without_jit(x64):
    x = np.linspace(-3, 3, 100)
    with jax.disable_jit():
        ((ours, _),) = both_ways(lambda x: jnp.exp(x) @ x, x)
    assert_allclose(ours, np.exp(x) @ x, rtol=1e-14)


def test_a_users_choice_of_library_calls_is_obeyed():
    code = """
import jax.numpy as jnp, numpy as np
from jaxic._runtime.compiling import program
print(program()(lambda y: (y[:, None] * y).sum(0)[0])(np.ones(300), rewrite=True))
"""
    flags = "--xla_cpu_experimental_ynn_fusion_type=LIBRARY_FUSION_TYPE_REDUCE"
    assert float(python("-c", code, flags=flags)) == 300


@pytest.mark.long
def test_a_long_batch_scores_as_a_short_one(monkeypatch, exact_shapes):
    model, data = jaxic.Model(jaxic.StudentT()), study(n=200, arms=3)
    masks = np.array(list(itertools.product([0, 1], repeat=3)))
    short = jaxic.score(model, data, masks, "ipwic", small_sample=True)
    exact_shapes()
    monkeypatch.setattr(work, "_LONG_BATCH", 0)
    long = jaxic.score(model, data, np.tile(masks, (16, 1)), "ipwic", small_sample=True)
    assert not short.status.any()
    for few, many in zip(short, long, strict=True):
        assert_allclose(many[-8:], few, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("chunk_size", [None, 5])
def test_a_long_study_replicates_as_a_short_one(monkeypatch, chunk_size):
    short = tiny_study.run()
    monkeypatch.setattr(work, "_LONG_BATCH", 0)
    long = tiny_study.run(replications=23, chunk_size=chunk_size)
    assert_allclose(long.value["ipwic"], short.value["ipwic"][:23], rtol=1e-12)


@pytest.mark.long
def test_the_optimised_benchmark_study_matches_derivatives_by_hand():
    code = """
import jax, numpy as np
from benchmarks.simulation import CRITERIA, N, SETTING, continuous, jaxic_study, numpy_values
study = jaxic_study(test_samples=0)
for r in (0, 999, 1000, 2999):
    with jax.enable_x64():
        key = jax.random.key(0)
        for part in (0, r, 0):
            key = jax.random.fold_in(key, part)
        data = continuous.generator(N)(key, **SETTING)
        parts = data.y, data.treatment == 1, data.x.sum(1).T, data.z[:, 0]
    expected = numpy_values(*(np.asarray(part)[None] for part in parts))[0]
    np.testing.assert_allclose([study.value[c][0, r] for c in CRITERIA], expected, rtol=1e-10)
print(sum(status.any() for status in study.status.values()))
"""
    assert python("-c", code, flags="").strip() == "0"


def test_optimised_code_matches_derivatives_by_hand():
    code = """
import jaxic, numpy as np
from benchmarks import baselines, workloads
from jaxic._runtime import work as estimate
estimate._LONG_BATCH, estimate.Work.padded = 0, lambda self: None
work, baselines.CONVERGED = workloads.mailing(2500), 1e-20
found = jaxic.score(jaxic.Model(jaxic.Binomial(), outcome="regression"), work.data, work.masks)
np.testing.assert_allclose(found.value, baselines.numpy_loop(work, work.masks), rtol=1e-11)
print(len(found.value))
"""
    assert python("-c", code, flags="").strip() == "256"


@pytest.mark.parametrize(("used", "cleared"), [(0.1, 0), (0.9, 1)])
def test_compiled_programs_are_dropped_before_mappings_run_out(monkeypatch, used, cleared):
    assert 0 <= compiling._share_of_mappings_used() < 1
    calls = itertools.count()
    monkeypatch.setattr(compiling, "_EXECUTABLES", {})
    monkeypatch.setattr(jax, "clear_caches", lambda: next(calls))
    monkeypatch.setattr(compiling, "_share_of_mappings_used", lambda: used)
    double = compiling.program()(lambda x: 2 * x)
    assert (double(np.float32(1)), double(np.float32(2)), next(calls)) == (2, 4, cleared)


@pytest.mark.long
def test_every_sampler_and_binned_value_is_as_written():
    assert int(python(ROOT / "tests" / "samplers.py", timeout=240)) > 35


def test_a_long_study_says_once_that_it_lacks_the_rewriter(monkeypatch):
    expected = tiny_study.run().value["ipwic"]
    monkeypatch.setattr(work, "_LONG_BATCH", 0)
    monkeypatch.setattr(versions, "FIRST_UNTESTED_JAX", (0, 1))
    monkeypatch.setattr(rewriter, "applied", None)
    monkeypatch.setenv("JAXIC_REWRITE", "0")
    assert_allclose(tiny_study.run().value["ipwic"], expected, rtol=1e-12)
    monkeypatch.delenv("JAXIC_REWRITE")
    with pytest.warns(jaxic.JaxicWarning, match="without the CPU rewriter") as caught:
        tiny_study.run(), tiny_study.run()
    assert len(caught) == 1


@pytest.mark.long
def test_a_short_job_never_imports_the_rewriter():
    code = """
import sys, jaxic
jaxic.select("re78 ~ treat + age", jaxic.datasets.lalonde(), treatment="treat", confounders="age")
print("jaxic._cpu" in sys.modules)
"""
    assert python("-c", code).strip() == "False"
