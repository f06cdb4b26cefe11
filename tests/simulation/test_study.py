"""What a simulation paper needs: estimates, any grid, NumPy generators and plots."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from helpers import ROOT
from numpy.testing import assert_allclose, assert_array_equal
from tiny_study import MASKS, MODEL, generate, run

import jaxic
from examples import complete_study


def drawn(rng, n=40, noise="normal"):
    arm = rng.random(n) < 0.5
    y = 0.4 * arm + getattr(rng, noise)(size=n)
    return jaxic.Data(y, arm, np.broadcast_to(np.tri(2), (n, 2, 2)))


def mean_and_slope(score, data):
    return {"mean": data.y.mean(), "slope": score.theta[1]}


@pytest.fixture(scope="module")
def on_a_grid():
    grid = {"n": [40, 160], "noise": ["normal", "laplace"]}
    options = {"static": list(grid), "rng": "numpy", "statistic": mean_and_slope}
    return run(drawn, replications=400, chunk_size=50, grid=grid, test_samples=1, **options)


def test_a_numpy_replication_is_a_call_of_score(on_a_grid):
    for point, r in ((0, 0), (3, 217)):
        data = drawn(np.random.default_rng([7, r]), **on_a_grid.settings[point])
        score = jaxic.score(MODEL, data, MASKS, "ipwic")
        best, at = score.value.argmin(), (point, r)
        assert_allclose(on_a_grid.value["ipwic"][at], score.value, rtol=1e-10)
        assert_allclose(on_a_grid.theta["ipwic"][at], score.theta[best], atol=1e-12)
        assert_allclose(on_a_grid.bse["ipwic"][at] ** 2, np.diag(score.cov[best]), atol=1e-12)
        assert_allclose(on_a_grid.statistic["ipwic"]["mean"][at], data.y.mean())
    assert_array_equal(on_a_grid.statistic["qicw"]["slope"], on_a_grid.theta["qicw"][..., 1])


def test_estimates_and_plots(on_a_grid):
    table = on_a_grid.estimates(lambda n, noise: [0.0, 0.4])
    assert len(table) == 4 * 2 * 2
    row = table.query("n == 160 and noise == 'laplace' and criterion == 'qicw'").iloc[1]
    errors, bse = on_a_grid.theta["qicw"][3, :, 1] - 0.4, on_a_grid.bse["qicw"][3, :, 1]
    expected = {"bias": errors.mean(), "sd": errors.std(ddof=1), "mean_se": bse.mean()}
    expected |= {
        "rmse": np.mean(errors**2) ** 0.5,
        "coverage": np.mean(abs(errors) < 1.959964 * bse),
    }
    assert_allclose(row[list(expected)].astype(float), list(expected.values()))
    assert_allclose(row["bias_se"], errors.std(ddof=1) / 20)
    study = on_a_grid
    for axes in (
        study.plot_selection(),
        study.plot_penalty(1),
        study.plot_risk(),
        study.plot_coverage([0, 0.4]),
    ):
        assert all(ax.has_data() for ax in np.ravel(axes))


def test_a_label_that_changes_no_program_compiles_nothing(compiled):
    run(lambda key, label: generate(key), grid={"label": ["a", "b", "c"]}, static=["label"])
    assert len(compiled) <= 1


def test_a_jax_generator_must_draw_from_its_key_alone():
    rng = np.random.default_rng(0)

    def mixed(key):
        data = generate(key)
        return jaxic.Data(data.y + rng.normal(size=40), data.treatment, data.x)

    for generator in (lambda key: drawn(rng), lambda key: generate(jax.random.key(0)), mixed):
        with pytest.raises(jaxic.InputError, match=r"rng=.numpy."):
            run(generator)


def test_a_study_too_large_to_hold():
    with pytest.raises(jaxic.InputError, match="replications"):
        run(replications=10**15)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_opens_extends_and_gives_estimates(version, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / f"checkpoint_format_{version}", tmp_path / "copy")
    with np.load(min(folder.glob("*.npz"))) as stored:
        indices, values = stored["indices"], stored["value"]
    fresh = run()
    for _ in range(2):
        found = run(checkpoint=folder)
        assert_allclose(found.theta["qicw"], fresh.theta["qicw"], atol=1e-12)
        assert_allclose(found.value["ipwic"], fresh.value["ipwic"], rtol=1e-10)
        assert_array_equal(found.value["ipwic"][indices], values[:, 0])


def test_runs_that_start_one_checkpoint_together(tmp_path):
    expected = run(drawn, rng="numpy").value["ipwic"]
    with ThreadPoolExecutor(3) as pool:
        for folder in (tmp_path / str(k) for k in range(5)):
            started = [pool.submit(run, drawn, rng="numpy", checkpoint=folder) for _ in range(3)]
            for study in [
                *(each.result() for each in started),
                run(drawn, rng="numpy", checkpoint=folder),
            ]:
                assert_array_equal(study.value["ipwic"], expected)


@pytest.mark.long
def test_the_complete_study(tmp_path):
    table = complete_study.main(60, tmp_path / "risk.png", sizes=(40, 160))
    assert len(table) == 2 * 4
    risks = table.pivot(index="n", columns="criterion", values="excess_risk")
    assert (risks.loc[160] < risks.loc[40]).all()
    assert (tmp_path / "risk.png").stat().st_size > 10_000
