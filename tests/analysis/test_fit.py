"""Effects, predictions, diagnostics and plots, against delicatessen and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_aipw, ee_ipw_msm
from helpers import as_frame, study, warnings_ignored
from numpy.testing import assert_allclose
from oracle import jacobian
from scipy.special import expit
from statsmodels.treatment.treatment_effects import TreatmentEffect

import jaxic
from examples import calibration

OPTIONS = {"treatment": "t", "confounders": "a + b"}


@pytest.fixture
def frame():
    return as_frame(study())


def solved(psi, size):
    solver = MEstimator(psi, init=np.zeros(size))
    solver.estimate(solver="lm", deriv_method="exact")
    return solver.theta, np.sqrt(np.diag(solver.variance))


def test_ipw_and_aipw_match_delicatessen(frame):
    y, t, z = (
        frame["y"].to_numpy(),
        frame["t"].to_numpy(),
        sm.add_constant(frame[["a", "b"]]).to_numpy(),
    )
    ipw = jaxic.fit("y ~ t", frame, criterion="ipwic", **OPTIONS)
    theta, errors = solved(
        lambda theta: ee_ipw_msm(theta, y, t, z, sm.add_constant(t), "normal", "identity"), 5
    )
    assert_allclose([ipw.params, ipw.bse], [theta[:2], errors[:2]], rtol=1e-6)

    x, x1, x0 = (np.column_stack([z, z * arm]) for arm in (t[:, None], 1, 0))
    theta, errors = solved(lambda theta: ee_aipw(theta, y, t, z, x, x1, x0), 12)
    effects = jaxic.fit("y ~ t", frame, **OPTIONS).effects()[::-1]
    assert_allclose(effects[["estimate", "std_error"]].T, [theta[:3], errors[:3]], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:::statsmodels")
@pytest.mark.parametrize(("criterion", "method"), [("ipwic", "ipw"), ("dric", "aipw")])
def test_ipw_and_aipw_match_statsmodels(frame, criterion, method):
    z = sm.add_constant(frame[["a", "b"]]).to_numpy()
    treatment = sm.Logit(frame["t"].to_numpy(), z).fit(disp=False, tol=1e-12)
    peer = TreatmentEffect(sm.OLS(frame["y"].to_numpy(), z), frame["t"].to_numpy(), treatment)
    expected = getattr(peer, method)(return_results=True)
    found = jaxic.fit("y ~ t", frame, criterion=criterion, **OPTIONS)
    assert_allclose(found.params["t"], expected.effect[0], rtol=1e-6)
    assert_allclose(found.bse["t"], expected.sd[0], rtol=1e-4)  # its Jacobian is numerical


@pytest.mark.parametrize(("target", "contrast"), [("ATT", "odds_ratio"), ("ATO", "ratio")])
def test_effects_include_the_averaging_over_covariates(target, contrast):
    frame = as_frame(study(lambda rng, eta: rng.random(len(eta)) < expit(eta)))
    frame = frame.assign(g=frame["b"] > 0, id=np.arange(120) // 6)
    options = OPTIONS | {"criterion": "ipwic", "family": "binomial", "target": target}

    def refit(change):
        weighted = frame.assign(v=1 + change[frame["id"]])
        return jaxic.fit("y ~ t * a + g", weighted, weights="v", cluster="id", **options)

    fit = refit(np.zeros(20))
    table = fit.effects(contrast, by="g")
    influence = jacobian(lambda c: refit(c).effects(contrast, by="g")["estimate"], np.zeros(20))
    assert_allclose(table["std_error"], np.linalg.norm(influence, axis=1), rtol=1e-6)

    members = frame["g"] * (frame["t"] if target == "ATT" else fit.propensity.prod(axis=1))
    means = np.average(fit.predict(), axis=0, weights=members)
    scale = means / (1 - means) if contrast == "odds_ratio" else means
    assert_allclose(table["estimate"][3:], [*means, scale[1] / scale[0]], rtol=1e-10)
    assert_allclose((table["lower"] * table["upper"])[5], table["estimate"][5] ** 2, rtol=1e-10)


def test_predictions_freeze_what_was_learnt_from_the_data(frame):
    frame["g"] = list("uvw") * 40
    fit = jaxic.fit("y ~ t * center(a) + bs(b, df=3) + g", frame, criterion="ipwic", **OPTIONS)
    own = fit.predict().to_numpy()[np.arange(120), frame["t"]]
    assert_allclose(fit.weights @ (frame["y"] - own), 0, atol=1e-9)
    new = frame.iloc[[8, 5, 2]].drop(columns=["y", "t"])
    pd.testing.assert_frame_equal(fit.predict(new), fit.predict().iloc[[8, 5, 2]])
    assert fit.predict(new.assign(a=[np.nan, 0, 0])).isna().all(axis=1).tolist() == [
        True,
        False,
        False,
    ]
    with pytest.raises(jaxic.InputError, match="never saw 'x' in column 'g'"):
        fit.predict(new.assign(g="x"))
    with pytest.raises(jaxic.InputError, match="needs arm means between 0 and 1"):
        jaxic.fit("I(y + 5) ~ t", frame, criterion="ipwic", **OPTIONS).effects("odds_ratio")


def test_diagnostics_and_summary(frame):
    fit = jaxic.fit("y ~ t", frame, criterion="ipwic", truncate=0.3, **OPTIONS)
    raw = sm.Logit(frame["t"], sm.add_constant(frame[["a", "b"]])).fit(disp=False).predict()
    e, treated = raw.clip(0.3, 0.7), frame["t"] == 1
    w = 1 / np.where(treated, e, 1 - e)
    found = fit.diagnostics()
    assert_allclose(
        found.arms.loc[1, "effective_n"], w[treated].sum() ** 2 / (w[treated] ** 2).sum()
    )
    assert found.largest_weights["times_mean"].is_monotonic_decreasing
    a = frame["a"]
    pooled = np.sqrt((a[treated].var(ddof=0) + a[~treated].var(ddof=0)) / 2)
    gap = np.average(a[treated], weights=w[treated]) - np.average(a[~treated], weights=w[~treated])
    assert_allclose(
        found.balance.set_index("confounder").loc["a", "after"], gap / pooled, rtol=1e-7
    )
    for fact in (
        "ATE",
        "IPWIC",
        "(2p = 4)",
        f"at 0.3 in {(e != raw).sum()} rows",
        "ignore model sel",
    ):
        assert fact in fit.summary()
    assert_allclose(fit.conf_int()[1] - fit.params, 1.959964 * np.sqrt(np.diag(fit.cov_params())))


def test_balancing_is_exact_in_three_arms():
    options = OPTIONS | {"criterion": "ipwic", "target": {0: 1, 1: 0, 2: 0.5}}
    fit = jaxic.fit("y ~ C(t)", as_frame(study(arms=3)), propensity="balance", **options)
    assert_allclose(fit.diagnostics().balance["after"], 0, atol=1e-12)


def test_a_trial_needs_no_confounders(frame):
    frame = frame.assign(t=np.where(frame["t"], "drug", "placebo"), p=expit(frame["a"] / 2))
    w = 1 / np.where(frame["t"] == "drug", frame["p"], 1 - frame["p"])
    peer = sm.WLS.from_formula("y ~ t", frame, weights=w).fit(cov_type="HC0")
    for known in ("p", {"drug": "p", "placebo": "q"}):
        options = {"propensity": jaxic.KnownPropensity(known), "criterion": "ipwic"}
        fit = jaxic.fit(
            "y ~ t", frame.assign(q=1 - frame["p"]), treatment="t", treated="drug", **options
        )
        assert_allclose([fit.params, fit.bse], [peer.params, peer.bse], rtol=1e-9)


@pytest.mark.long
def test_intervals_cover_with_clusters():
    with warnings_ignored():
        table = calibration.coverage(100, ["500 clusters of 4"])
    assert table["coverage_percent"][0] >= 88  # three standard errors below 95


def test_plots_draw_the_tables(frame):
    import matplotlib.pyplot as plt

    result = jaxic.select("y ~ t * a + b", frame, criterion="ipwic", **OPTIONS)
    fit = result.best
    value, _, chart = result.plot_ranking()
    assert_allclose(value.lines[0].get_ydata(), result.table["delta"])
    assert len(chart.collections[1].get_offsets()) == result.table["terms"].map(len).sum()
    after = fit.plot_balance().collections[-1].get_offsets()[:, 0]
    assert_allclose(sorted(after), sorted(fit.diagnostics().balance["after"].abs()))
    assert_allclose([patch.get_data().values.sum() for patch in fit.plot_overlap().patches], 1)
    ax = plt.subplots()[1]
    assert fit.plot_effects(ax=ax) is ax
    assert_allclose(
        ax.collections[0].get_segments()[0][:, 0],
        fit.effects().loc[2, ["lower", "upper"]].astype(float),
    )
