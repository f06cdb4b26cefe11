"""Signs that a model of the weights is wrong, or leaves in what the formula lacks."""

import numpy as np
from scipy.special import chdtrc

from jaxic._base.errors import listing
from jaxic._designs.checks.fitted import Fitted
from jaxic._designs.design import Sample
from jaxic._designs.weights.ratio_models import Ratio
from jaxic._designs.weights.tables import ByPeriod, Weighted
from jaxic._engine.rank import span
from jaxic._formulas.terms import variables

# `python -m examples.weight_warnings` shows what these limits catch, and what they let pass.
_USUAL_MEANS = (0.75, 1.33)  # of stabilised weights
_SKEW, _KURTOSIS, _SPREAD_RATIO = 0.5, 2.0, 1.4
_SURE = 4.0  # standard errors
_MOVED_BY_TIME = 0.1


def drift(fitted: Fitted) -> str | None:
    rows = fitted.sample.exposed.decided_on
    periods = ByPeriod.of(rows, fitted.shown.weighted).table()
    far = periods[(periods["n"] >= 50) & ~periods["mean"].between(*_USUAL_MEANS)]
    if not len(far):
        return None
    worst = np.abs(np.log(far["mean"])).idxmax()
    when = f" at {rows.coding.clock} {worst}" * (rows.kept.periods is not None)
    return (
        "The stabilised weights should have a mean near one, but it drifts to "
        f"{far['mean'][worst]:.2f}{when}. A treatment model is wrong, or some treatments are "
        "nearly impossible for some people. See diagnostics() and plot_weights()."
    )


def misfit_at_baseline(fitted: Fitted) -> str | None:
    """One model for all rows may miss that first rows hold everyone who entered treated."""
    first, (treatment,), (units, weighting) = (
        fitted.reading.members,
        fitted.reading.treatments,
        fitted.weighted,
    )
    sampled = units.weight[first] / units.weight[first].sum()
    for arm, label in enumerate(treatment.arms.labels if treatment.arms else ()):
        with np.errstate(divide="ignore"):
            inverse = np.where(
                treatment.values[first] == arm, 1 / weighting.report.chances[first, arm], 0
            )
        mean = sampled @ inverse
        if mean > max(1.2, 1 + _SURE * np.linalg.norm(sampled * (inverse - mean))):
            return (
                f"On people's first rows, arm {label!r} is {mean:.1f} times as common as the "
                "treatment model predicts, so their weights are wrong. Give first rows their own "
                f"intercept among the confounders, as C({fitted.reading.coding.clock}) does."
            )
    return None


def lacks_time(fitted: Fitted) -> str | None:
    """A score test of the treatment's model against one with a trend and a curve in time."""
    reading, (treatment,) = fitted.reading, fitted.reading.treatments
    clocks = {reading.coding.clock, reading.follow_up and reading.follow_up.start}
    read = variables(reading.parsed.confounders[0], reading.coding.scope.columns)
    period, rows = reading.periods.index[treatment.decided], np.flatnonzero(treatment.decided)
    if clocks & {*read, *(reading.request.features or ())} or not len(rows) or not np.ptp(period):
        return None
    z, values = fitted.sample.exposed.confounders.values[rows], treatment.values[rows]
    sampled = reading.per_row.get("weights", np.ones(len(treatment.values)))[rows]
    if treatment.arms:
        chances = fitted.weighted.weighting.report.chances[rows, 1:].T
        each = [((values == h) - own, own * (1 - own)) for h, own in enumerate(chances, 1)]
    else:
        errors = values - (basis := span(z)) @ (values @ basis)
        each = [(errors / errors.std(), np.ones(len(rows)))]
    for errors, variance in each:
        root = np.sqrt(sampled * np.maximum(variance, 1e-12))[:, None]
        times, basis = np.column_stack([period, np.log1p(period)]) * root, span(z * root)
        added = span(times - basis @ (basis.T @ times), np.linalg.norm(times, axis=0))
        scores = added * (sampled * errors)[:, None] / root
        pull = scores.sum(0)
        statistic = pull @ np.linalg.lstsq(scores.T @ scores, pull)[0]
        moved = np.linalg.norm(pull) / np.linalg.norm(root)  # the linear index, by so many SDs
        if moved > _MOVED_BY_TIME and chdtrc(len(pull), statistic) < 1e-4:
            past = f", and lag({treatment.column}) if they lack it"
            return (
                f"Time predicts {treatment.column!r}, but its model lacks time, so the weights "
                "leave confounding by whatever changes with time. Add a term such as "
                f"cr({reading.coding.clock}, df=3) to the confounders"
                f"{past * (treatment.course.pattern == 'switching')}."
            )
    return None


def not_normal(sample: Sample) -> str | None:
    each = (_not_normal(own, sample.exposed.decided_on.frequency) for own in sample.exposed.ratios)
    return " ".join(filter(None, each))


def _not_normal(ratio: Ratio, frequency: np.ndarray) -> str | None:
    """A wrong density leaves the dose confounded, however many people there are."""
    rows = ratio.treatment.decided
    dose, share = ratio.treatment.values[rows], frequency[rows] / frequency[rows].sum()
    n, root = frequency[rows].sum(), np.sqrt(share)
    basis = span(ratio.confounders.values[rows] * root[:, None]) / root[:, None]
    fitted = basis @ (share * dose @ basis)
    if not (variance := share @ (dose - fitted) ** 2):
        return None
    errors = (dose - fitted) / np.sqrt(variance)
    skew, kurtosis = share @ errors**3, share @ errors**4 - 3
    found = None
    if abs(skew) > max(_SKEW, _SURE * np.sqrt(6 / n)):
        found = f"is skewed ({skew:.1f})"
    elif kurtosis > max(_KURTOSIS, 2 * _SURE * np.sqrt(24 / n)) or kurtosis < min(
        -1, -_SURE * np.sqrt(24 / n)
    ):
        found = f"has an excess kurtosis of {kurtosis:.1f}"
    else:
        # Breusch and Pagan's test, in Koenker's form. `slopes` are per standard deviation.
        slopes = (share * (errors**2 - 1)) @ basis
        p_value = chdtrc(max(len(slopes) - 1, 1), n * slopes @ slopes / (kurtosis + 2))
        chance = (len(slopes) - 1) * (kurtosis + 2) / n
        if p_value < 1e-4 and slopes @ slopes - chance > np.log(_SPREAD_RATIO) ** 2:
            found = "has a spread that depends on them"
    return found and (
        f"Given the confounders, the dose {ratio.treatment.column!r} {found}, so its normal model "
        "is wrong. The weights then leave confounding, and intervals may cover half of the time or "
        "less. Use a scale on which the dose is normal, such as its log, or pass your own "
        "jaxic.Density as propensity= and stabilize=."
    )


def omitted_past(fitted: Fitted) -> str | None:
    """The weights leave the treatment tied to whatever past treatment is in their numerator.

    That matters if it predicts the candidate's residuals, and would move a coefficient of the
    treatment by half of its standard error. Both are judged by weighted least squares.
    """
    regressors, free, weighted = fitted.sample.regressors, fitted.columns, fitted.weighted
    past = {name: own for ratio in fitted.sample.exposed.ratios for name, own in ratio.past.items()}
    of_treatment = regressors.reading(regressors.treatments)[free]
    if not past or not of_treatment.any():
        return None
    rows = weighted.weighting.weights > 0
    root = np.sqrt(weighted.weighting.weights[rows])[:, None]
    x, earlier = (
        weighted.units.x[rows, 0][:, free] * root,
        np.column_stack([*past.values()])[rows] * root,
    )
    if (step := weighted.units.step) is not None:
        steps = np.equal.outer(step[rows, 0], np.unique(step[rows, 0])) * root
        x, of_treatment = np.column_stack([x, steps]), np.pad(of_treatment, (0, steps.shape[1]))
    basis, to_params = np.linalg.qr(x / np.linalg.norm(x, axis=0))
    left = earlier - basis @ (basis.T @ earlier)
    if not (added := span(left, np.linalg.norm(earlier, axis=0))).size:
        return None
    by_row = np.linalg.solve(to_params, basis.T)[of_treatment].T
    for errors in (fitted.residuals()[rows] * root).T:
        errors = errors - basis @ (errors @ basis)
        pull = errors @ added
        errors = (errors - added @ pull)[:, None]
        scores, influence = (_by_draw(part * errors, rows, weighted) for part in (added, by_row))
        statistic = pull @ np.linalg.lstsq(scores.T @ scores, pull)[0]
        slopes = np.linalg.lstsq(left, added @ pull, rcond=1e-8)[0]
        moves = np.abs(earlier @ slopes @ by_row) > np.linalg.norm(influence, axis=0) / 2
        if chdtrc(len(pull), statistic) < 0.01 and moves.any():
            sizes = np.linalg.norm(left, axis=0) > 1e-8 * np.linalg.norm(earlier, axis=0)
            return (
                "The numerator of the stabilised weights has "
                f"{listing(np.array([*past])[sizes].tolist())}, which the model lacks, and which "
                "predicts the outcome. The treatment's coefficient then takes in part of that "
                "earlier treatment's effect. Add it to the formula, and `keep` it; or leave it out "
                "of the numerator, with stabilize='1' in long data or stabilize=False in wide data."
            )
    return None


def _by_draw(values: np.ndarray, rows: np.ndarray, weighted: Weighted) -> np.ndarray:
    if (cluster := weighted.units.cluster) is None:
        return values / np.sqrt(weighted.frequency[rows])[:, None]
    return np.column_stack([np.bincount(cluster[rows], part) for part in values.T])
