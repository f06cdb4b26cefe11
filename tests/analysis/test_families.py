"""Families as candidates, and users' own models of the weights with a formula."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from every_design import STUDIES
from helpers import assert_same_fit, confounded, ipw, said_by, warnings_ignored
from numpy.testing import assert_allclose

import jaxic
from examples.lifetimes import lifetimes
from jaxic._search import preparation

OPTIONS = {"treatment": "a", "confounders": "z + old"}
TIMED = "Surv(time, status) ~ a + old"


def test_each_family_has_its_own_values_and_the_weights_are_fitted_once(monkeypatch):
    frame, fits, fit_weights = lifetimes(200, censored=True), [], preparation._fit_weights

    def counted(weighting, solver, units):
        fits.append(not isinstance(units.y, jax.ShapeDtypeStruct))
        return fit_weights(weighting, solver, units)

    monkeypatch.setattr(preparation, "_fit_weights", counted)
    both = jaxic.select(TIMED, frame, family={"w": "weibull", "e": "exponential"}, **OPTIONS)
    assert sum(fits) == 1
    assert both.table["value"].is_monotonic_increasing and both.table["delta"].iloc[0] == 0
    for label, name in (("w", "weibull"), ("e", "exponential")):
        alone = jaxic.select(TIMED, frame, family=name, **OPTIONS)
        assert_allclose(both.table.query("family == @label")["value"], alone.table["value"])
        if label == both.table["family"].iloc[0]:
            assert_same_fit(both.best, alone.best)
            curve = alone.best.survival(times=[12])["estimate"][1]
    panels = both.plot_survival(until=12)
    assert [line.get_label() for line in panels[1].lines] == [
        "Kaplan-Meier",
        *both.table["family"].unique(),
    ]
    assert_allclose(panels[1].lines[1].get_xydata()[-1], [12, curve])
    assert "family" in both.summary() and len(both.plot_ranking()) == 3


@pytest.mark.long
def test_the_bootstrap_chooses_among_families():
    frame = lifetimes(200, censored=True)
    both = jaxic.select(TIMED, frame, family=["weibull", "exponential"], **OPTIONS)
    resampled = both.bootstrap(60)
    assert {*resampled.models["family"]} == {"weibull", "exponential"}
    alone = jaxic.select(TIMED, frame, family="weibull", **OPTIONS).bootstrap(60)
    won = resampled.params["weibull: a"].dropna()
    assert_allclose(won, alone.params["a"][won.index])
    mean, fitted = (own.restricted_mean(5).iloc[2] for own in (resampled, both.best))
    assert mean["std_error"] == pytest.approx(fitted["std_error"], rel=0.35)
    with pytest.raises(jaxic.InputError, match="another thing in each family"):
        resampled.to_frame()


@pytest.mark.long
def test_a_family_that_fails_has_a_status():
    flat = jaxic.Hazard(lambda t, eta: jnp.exp(eta) * jnp.minimum(t, 1.0), name="flat")
    with pytest.warns(jaxic.JaxicWarning, match="'flat' is unranked"):
        found = jaxic.select(TIMED, lifetimes(200), family=[flat, "weibull"], **OPTIONS)
    statuses = found.to_frame().groupby("family")["status"].agg(set).to_dict()
    assert statuses == {"flat": {"NON_FINITE"}, "weibull": {"OK"}}


@pytest.mark.long
@pytest.mark.parametrize("criterion", ["ipwic", "dric"])
def test_heavy_tails_are_found(criterion):
    frame = confounded().assign(noise=np.random.default_rng(0).standard_t(3, 250))
    frame = frame.eval("y = t + 0.3 * a + noise")
    with warnings_ignored():
        found = ipw(
            "y ~ t + a", frame, jaxic.select, family=["gaussian", "student_t"], criterion=criterion
        )
        normal = ipw("y ~ t + a", frame, family=jaxic.Gaussian("estimate"), criterion=criterion)
    assert found.table["family"].iloc[0] == "student_t"
    assert np.isclose(found.table["value"], normal.score.value).any()


@pytest.mark.parametrize(
    ("families", "reason"),
    [
        (["poisson", "gaussian"], "one gives probabilities, and the other densities"),
        (["poisson", "quasi_poisson"], "quasi-likelihood"),
        (["student_t", jaxic.Gaussian()], "scale='estimate'"),
        (["poisson", jaxic.DensityPower("poisson")], "no log-density"),
        (["poisson", jaxic.Family(lambda y, eta: y * eta - jnp.exp(eta))], "normalising constants"),
        (["gaussian", jaxic.Family(lambda y, eta: -((y - eta) ** 2) / 2)], "normalising constants"),
        (["poisson", "poisson"], "one name"),
        (["poisson", None], "steps cannot join"),
        ([], "no family"),
    ],
)
def test_families_that_cannot_be_compared(families, reason):
    frame = confounded().eval("y = abs(y) // 0.5")
    with pytest.raises(jaxic.InputError, match=reason):
        ipw("y ~ t + a", frame, jaxic.select, family=families)


def zeros(names):
    assert names and all(isinstance(name, str) for name in names)
    return np.zeros(len(names))


CLASSES = jaxic.Propensity(lambda b, z: jax.nn.log_sigmoid(jnp.array([-1, 1]) * (z @ b)), zeros)
DECISION = jaxic.Density(lambda b, a, z: jax.nn.log_sigmoid((2 * a - 1) * (z @ b)), zeros)


@pytest.mark.parametrize(
    ("design", "own"),
    [
        ("times", {"censoring": CLASSES, "propensity": CLASSES}),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ("arms, augmented", {"censoring": DECISION}),
                ("dose", {"censoring": CLASSES}),
                ("history", {"censoring": DECISION, "propensity": DECISION, "stabilize": DECISION}),
                ("regimes", {"censoring": CLASSES, "criterion": "adric"}),
            ]
        ),
    ],
)
def test_users_models_of_the_weights_are_their_built_in_twins(design, own):
    study = STUDIES[design]
    frame = study.table(0)
    if design in ("arms, augmented", "dose"):
        frame["y"] = frame["y"].mask(np.arange(len(frame)) % 5 == 0)
    built_in = {"censoring": True, "criterion": own.get("criterion")}
    with warnings_ignored():
        assert_same_fit(study.run(frame=frame, **own), study.run(frame=frame, **built_in), 1e-6)


def test_names_are_only_for_formulas():
    data = jaxic.Data(np.arange(6.0), np.arange(6) % 2, np.ones((6, 2, 1)), np.ones((6, 1)))
    model = jaxic.Model(jaxic.Gaussian(), CLASSES)
    assert "arrays have none" in said_by(lambda: jaxic.score(model, data, [[1]], "ipwic"))
