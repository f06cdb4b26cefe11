"""Signs that weights made of ratios will not give a sound answer."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxic._base.errors import listing
from jaxic._designs.design import Weighted
from jaxic._designs.guards import span
from jaxic._designs.ratio_models import Ratio
from jaxic._designs.weight_tables import arm_table
from jaxic._formulas.regressors import Regressors

_USUAL_MEANS = (0.75, 1.33)  # of stabilised weights
# `python -m examples.weight_warnings` shows what these limits catch, and what they let pass.
_HEAVY_TAIL = 0.4
_SKEW, _KURTOSIS, _SPREAD_RATIO = 0.5, 2.0, 1.4
_ROBUST = " With regimes= and criterion='adric' (ADRIC), the estimate depends less on the weights."
_SURE = 4.0  # standard errors


def drift(periods: pd.DataFrame, time: str | None) -> str | None:
    far = periods[(periods["n"] >= 50) & ~periods["mean"].between(*_USUAL_MEANS)]
    if not len(far):
        return None
    worst = np.abs(np.log(far["mean"])).idxmax()
    return (
        "The stabilised weights should have a mean near one, but it drifts to "
        f"{far['mean'][worst]:.2f}{f' at {time} {worst}' * (time is not None)}. A treatment model "
        "is wrong, or some treatments are nearly impossible for some people. See diagnostics() and "
        "plot_weights()."
    )


def few_effective_rows(weighted: Weighted, has_regimes: bool = False) -> str | None:
    row = arm_table(weighted, None).iloc[0]
    if row["effective_n"] >= 0.05 * row["n"]:
        return None
    return (
        f"Poor overlap: the {row['n']:,.0f} rows count as {row['effective_n']:,.0f} after "
        "weighting, and such heavy weights make the intervals too narrow. See diagnostics(); "
        "consider a richer `stabilize`, or `truncate`."
    ) + _ROBUST * has_regimes


def tail_index(weighted: Weighted) -> float:
    """Hill's estimate of the Pareto index of people's weights. From 1/2, a variance is infinite."""
    units = weighted.units
    weights, frequency = weighted.weighting.weights / units.weight, weighted.frequency
    if units.person is not None:
        scored = np.bincount(units.person, units.observed_weight > 0)
        weights = np.bincount(units.person, weights) / np.maximum(scored, 1)
        frequency = np.ones(len(weights))
    order = np.argsort(-weights)[: np.count_nonzero(weights)]
    logs, ranks = np.log(weights[order]), frequency[order].cumsum()
    count = int(min(ranks[-1] / 5, 3 * ranks[-1] ** 0.5))
    if count < 10:
        return 0.0
    in_tail = np.diff(np.minimum(ranks, count), prepend=0)
    return float(in_tail @ logs / count - logs[np.searchsorted(ranks, count + 1)])


def heavy_tail(weighted: Weighted, has_regimes: bool = False) -> str | None:
    if (index := tail_index(weighted)) < _HEAVY_TAIL:
        return None
    return (
        f"The weights have a heavy tail (Pareto index {index:.2f}), so the estimate leans toward "
        "the unweighted one and its intervals are too narrow: a 95% interval may cover 80% of the "
        "time. See plot_weights(); consider a richer `stabilize`, or treatments that more people "
        "could have had."
    ) + _ROBUST * has_regimes


def not_normal(ratio: Ratio, frequency: np.ndarray) -> str | None:
    """A wrong density leaves the dose confounded, however many people there are."""
    rows = ratio.decided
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


def omitted_past(
    past: dict[str, np.ndarray],
    regressors: Regressors,
    mask: np.ndarray,
    weighted: Weighted,
    residuals: Callable[[], np.ndarray],
) -> str | None:
    """The weights leave the treatment tied to whatever past treatment is in their numerator.

    That matters if it predicts the candidate's residuals, and would move a coefficient of the
    treatment by half of its standard error. Both are judged by weighted least squares.
    """
    free = mask[: len(regressors.names)]
    of_treatment = regressors.reading(regressors.treatments)[free]
    if not past or not of_treatment.any():
        return None
    rows = weighted.weighting.weights > 0
    root = np.sqrt(weighted.weighting.weights[rows])[:, None]
    x, earlier = (
        weighted.units.x[rows, 0][:, free] * root,
        np.column_stack([*past.values()])[rows] * root,
    )
    basis, to_params = np.linalg.qr(x / np.linalg.norm(x, axis=0))
    left = earlier - basis @ (basis.T @ earlier)
    if not (added := span(left, np.linalg.norm(earlier, axis=0))).size:
        return None
    by_row = np.linalg.solve(to_params, basis.T)[of_treatment].T
    for errors in (residuals()[rows] * root).T:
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
