"""Signs that the data cannot say what would follow under some regime."""

import numpy as np

from jaxic._base.errors import InputError, rounded
from jaxic._designs.checks.fitted import Fitted
from jaxic._designs.design import Sample
from jaxic._designs.exposures.regimes import check_size
from jaxic._designs.histories import adherence
from jaxic._designs.histories.kinds import assessed
from jaxic._designs.histories.rules import are_numbers
from jaxic._designs.reading.reading import Reading
from jaxic._designs.reading.roles import REGIME
from jaxic._formulas.matrices import MAX_LEVELS
from jaxic._formulas.terms import uses

_FEW_FOLLOW = 15
_OFF, _SURE = np.log(1.25), 3.0  # a factor in the weight, and standard errors


def _is_a_factor(reading: Reading) -> bool:
    terms = [term for side in reading.parsed.right_sides for term in side]
    own = [use for use in uses(terms, reading.coding.scope.columns) if use.column == REGIME]
    is_named = not are_numbers(reading.request.regimes or ())
    return any(use.as_factor or is_named for use in own)


def too_many(reading: Reading) -> None:
    """As far as that shows before any rule is evaluated."""
    count = len(reading.request.regimes or ())
    if count > MAX_LEVELS and _is_a_factor(reading):
        raise InputError(
            f"There are {count:,} regimes, and the limit for a factor is {MAX_LEVELS}. "
            f"Label them with numbers, and write a curve such as cr({REGIME}, df=4)."
        )
    if reading.request.method().augmented:
        check_size(count, count * len(reading.members) * int(assessed(reading).sum()))


def coinciding(sample: Sample) -> str | None:
    """On a curve in a numbered regime, neighbours may well be the same."""
    followed, seen = sample.exposed.followed, dict[bytes, int]()
    assert followed is not None
    if len(followed.labels) > 2 and not _is_a_factor(sample.reading):
        return None
    starts = np.searchsorted(followed.regime, np.arange(1, len(followed.labels)))
    for k, rows in enumerate(np.split(2 * followed.row + followed.is_fixed, starts)):
        if (first := seen.setdefault(rows.tobytes(), k)) != k:
            return (
                f"The regimes {followed.labels[first]!r} and {followed.labels[k]!r} coincide: they "
                "give everybody the same treatment. Their contrast is rounding error, and its "
                "p-value means nothing. Check the rule, or leave one of them out."
            )
    return None


def _is_judged(reading: Reading) -> np.ndarray:
    """By period. Late in follow-up, few are left to follow anything."""
    present = np.bincount(reading.periods.index)
    return np.asarray(present >= min(present[0], max(50, present[0] / 10)))


def weight_lost(fitted: Fitted) -> str | None:
    reading, followed = fitted.reading, fitted.sample.exposed.followed
    assert followed is not None
    chances = fitted.weighted.weighting.report.chances
    share, error = adherence.weight_carried(reading, followed, chances)
    with np.errstate(divide="ignore"):
        off = np.abs(np.log(share))
    is_off = _is_judged(reading) & (off > np.maximum(_OFF, _SURE * error))
    if not is_off.any():
        return None
    k, t = map(int, np.unravel_index(np.argmax(np.where(is_off, off, 0)), off.shape))
    told, did = (counts[: t + 1].sum() for counts in adherence.told_to_change(reading, followed, k))
    time = rounded(reading.periods.period_labels[t])
    return (
        f"By {reading.coding.clock} {time}, the weights of those who "
        f"follow the regime {followed.labels[k]!r} stand for {share[k, t]:.0%} of the people at "
        "risk, where a right model gives about 100%."
        + f" Of {told:,} who were told to change their treatment, {did:,} did."
        * bool(told)
        + " So its estimate is for other people than the rest. Put what the rule reads, and when "
        "it first held, among the confounders, or allow a grace period."
    )


def few_follow(fitted: Fitted) -> str | None:
    present, by_period = np.bincount(fitted.reading.periods.index), fitted.shown.by_period
    assert by_period is not None and by_period.regimes is not None
    table = by_period.table()
    needed = _is_judged(fitted.reading) * np.maximum(_FEW_FOLLOW, present / 100)
    are_few = table["effective_n"].to_numpy().reshape(-1, len(present)) < needed
    if not are_few.any():
        return None
    (k, t), row = np.argwhere(are_few)[0], table.iloc[np.argmax(are_few)]
    others, time = are_few.any(1).sum() - 1, rounded(by_period.times[t])
    return (
        f"Few follow the regime {by_period.regimes[k]!r}: at {fitted.reading.coding.clock} "
        f"{time}, {row['n']:,.0f} people, who count as {row['effective_n']:.0f} "
        "after weighting. Its estimate leans on the formula, and its intervals are too narrow."
        f"{f' So it is with {others} more.' * bool(others)} See diagnostics().periods."
    )
