"""The kind of outcome that long data hold: an event, a repeated measure, or one at the end."""

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError, listing
from jaxic._designs.reading.reading import Reading
from jaxic._formulas.running import lagged
from jaxic._formulas.terms import variables
from jaxic._tables import columns

IN_WORDS = {
    "event": "an event that ends follow-up",
    "repeated": "an outcome measured in each period",
    "final": "an outcome measured at the end",
}
_ENOUGH = 10  # rows or people, for a pattern to be no accident
_CHOOSE = (
    "Pass outcome_kind='event' to end follow-up at each person's first event and get risks, or "
    "outcome_kind='repeated' for a mean in each period."
)


def infer_kind(reading: Reading) -> tuple[str, int, list[str | None]]:
    """The kind, the value or the category's code that means no event, and any cautions."""
    given, neutral = reading.request.outcome_kind, _neutral(reading)
    cautions = [_copied(reading)] if given in (None, "event") else []
    if given is not None:
        return given, neutral, cautions
    kind, caution = _inferred(reading, _hits(reading, neutral))
    return kind, neutral, [*cautions, caution]


def as_kind(reading: Reading, kind: str, neutral: int) -> Reading:
    """Without any rows after an event, and any outcomes that do not count."""
    if kind != "event":
        return _at_the_end(reading) if kind == "final" else reading
    hits = _hits(reading, neutral)
    periods, name = reading.periods, reading.response.name
    if hits is None:
        raise InputError(
            f'An event is 0 or 1, with no trials, and {name!r} is not. Name it, as in "{name} == '
            "2 ~ ...\", or give competing causes to family='multinomial'."
        )
    if not (periods.is_last.all() or reading.observed[~periods.is_last].any()):
        raise InputError(
            f"The event {name!r} is blank on every row before a person's last, first for "
            f"{reading.first(~periods.is_last)}. Put 0 on those rows."
        )
    if (after := _after(reading, hits)).any():
        if reading.request.outcome_kind is None:
            _refuse_another_kind(reading, after & reading.observed, kind, "follow an event")
        caution = (
            f"{after.sum():,} rows follow an event, first for {reading.first(after)}. Nobody is at "
            "risk there, so they are dropped."
        )
        reading, hits = reading.with_cautions(caution).only(~after), hits[~after]
    return reading.changed(events=hits).with_cautions(_other_causes(reading, hits))


def _refuse_another_kind(reading: Reading, odd: np.ndarray, kind: str, what: str) -> None:
    """Only a later table can differ from the kind that was inferred."""
    if odd.any():
        raise InputError(
            f"The first table's outcome is {IN_WORDS[kind]}, but here {odd.sum():,} outcomes "
            f"{what}, first for {reading.first(odd)}. To leave them out, prepare with "
            f"outcome_kind={kind!r}."
        )


def _neutral(reading: Reading) -> int:
    earlier = reading.y[reading.observed & ~reading.periods.is_last]
    if reading.response.categories is None or not earlier.size:
        return 0
    return int(np.bincount(earlier.astype(int)).argmax())


def _hits(reading: Reading, neutral: int) -> np.ndarray | None:
    """The rows that would hold an event, if the outcome can be one."""
    y, observed = reading.y, reading.observed
    if y.ndim > 1 or "trials" in reading.per_row:
        return None
    if reading.response.categories is None:
        return y == 1 if np.isin(y[observed], (0, 1)).all() else None
    return observed & (y != neutral) if (observed & ~reading.periods.is_last).any() else None


def causes_by_row(reading: Reading) -> np.ndarray:
    """(rows, causes), for an event. The causes are the categories other than that of no event."""
    assert reading.events is not None
    if (categories := reading.response.categories) is None:
        return 1.0 * reading.events[:, None]
    return 1.0 * (reading.y[:, None] == np.delete(range(len(categories)), _neutral(reading)))


def _after(reading: Reading, hits: np.ndarray) -> np.ndarray:
    return lagged(reading.periods.person, reading.periods.so_far(hits))


def _copied(reading: Reading) -> str | None:
    periods, observed, name, y = reading.periods, reading.observed, reading.response.name, reading.y
    later = observed & ~periods.is_first & observed[periods.first_row]
    same = (y[later] == y[periods.first_row[later]]).reshape(later.sum(), y[0].size).all(1)
    # Where one value is nearly everybody's, as with a rare event, most rows agree in any case.
    shares = np.unique(y[later], axis=0, return_counts=True)[1] / max(later.sum(), 1)
    if later.sum() < _ENOUGH or len(shares) < 2 or same.mean() < 1 - (1 - shares.max()) / 50:
        return None
    found = (
        f"The outcome {name!r} is the same on {'all' if same.all() else 'nearly all'} of each "
        "person's rows, so it looks like an end-of-study outcome that was copied onto them. Pass "
        "outcome_kind='final' to use the last row's or, for an event, keep the 1 on the last row "
        "alone. If it was measured each time, pass outcome_kind='repeated'."
    )
    if same.all():
        raise InputError(found)
    return found


def _inferred(reading: Reading, hits: np.ndarray | None) -> tuple[str, str | None]:
    """The kind that fits, and a caution if another nearly does."""
    periods, observed, name, y = reading.periods, reading.observed, reading.response.name, reading.y
    earlier = observed & ~periods.is_last
    if not earlier.any():
        if periods.is_last.all() and hits is not None:
            return "event", None
        return "final", _ends_differ(reading)
    if earlier.sum() < 0.05 * min((~periods.is_last).sum(), (observed & periods.is_last).sum()):
        return "repeated", (
            f"The outcome {name!r} is on last rows, and on only {earlier.sum():,} others, first "
            f"for {reading.first(earlier)}. It is read as measured in each period. If it is "
            "measured at the end, pass outcome_kind='final'."
        )
    if hits is not None and not (_after(reading, hits) & observed).any():
        if hits.sum() >= _ENOUGH and (periods.index[hits] == periods.index.max()).all():
            return "event", (
                f"Every 1 in {name!r} is in the last period. It is read as an event, with hazards "
                "that add up to a risk. If the earlier zeros stand for no measurement, pass "
                "outcome_kind='final'; otherwise outcome_kind='event'."
            )
        return "event", None
    if earlier.sum() >= _ENOUGH and y.ndim == 1 and not np.ptp(y[earlier]):
        return "repeated", (
            f"The outcome {name!r} is {y[earlier][0]:g} on every row before a person's last, so it "
            "looks like an event, and the reported means would be those of single periods, as "
            f'hazards are. For risks, write "{name} != {y[earlier][0]:g} ~ ..." with '
            "family='binomial', or use family='multinomial' for competing causes. Otherwise pass "
            "outcome_kind=."
        )
    return "repeated", None if hits is None else _nearly_an_event(reading, hits)


def _nearly_an_event(reading: Reading, hits: np.ndarray) -> str | None:
    periods, name = reading.periods, reading.response.name
    after = _after(reading, hits)
    seen, could_go_on = after & reading.observed, ~after & (periods.index < periods.index.max())
    found = (
        f"{seen.sum():,} rows follow an event (a first {name!r}), first for {reading.first(seen)}"
    )
    # How many of those with a first event would be seen again, if it changed nothing.
    others = could_go_on & ~hits
    expected = (could_go_on & hits).sum() * (~periods.is_last[others]).sum() / max(others.sum(), 1)
    went_on = len(np.unique(periods.person[seen]))
    if expected >= _ENOUGH and went_on <= expected / 10:
        raise InputError(f"{found}, though nearly everybody's rows end at one. {_CHOOSE}")
    again, usual = hits[seen].sum(), hits[~after & reading.observed].mean()
    if went_on < expected / 2 - np.sqrt(expected):
        reason = "though most people's rows end at one"
    elif again >= 0.98 * seen.sum():
        reason = "and it stays at 1 on them, as if carried forward"
    elif not again or again < (usual * seen.sum() - 10) / 5:
        reason = "and it hardly ever happens again"
    else:
        return None
    return (
        f"{found}, {reason}. It is read as measured in each period, so no result is a risk. "
        f"{_CHOOSE}"
    )


def _ends_differ(reading: Reading) -> str | None:
    periods = reading.periods
    if not (
        early := reading.observed & (periods.index < periods.index[reading.observed].max())
    ).any():
        return None
    return (
        f"The outcome {reading.response.name!r} is on last rows only, but {early.sum():,} of them "
        f"come before the last period, first for {reading.first(early)}. Each period's mean is "
        "then of those who happened to end there. If it is an event, put 0 on the earlier rows. If "
        "those people left, make it missing and mark them in dropout=. Otherwise pass "
        "outcome_kind='final'."
    )


def _at_the_end(reading: Reading) -> Reading:
    """Where there are outcomes in several periods, only the last period's are at the end."""
    periods, observed = reading.periods, reading.observed
    if not (observed & ~periods.is_last).any():
        return reading
    if reading.request.outcome_kind is None:
        _refuse_another_kind(reading, observed & ~periods.is_last, "final", "come earlier")
    last = periods.index[observed].max()
    counted = observed & periods.is_last & (periods.index == last)
    caution = (
        f"With outcome_kind='final', the outcomes of {(observed & ~counted).sum():,} rows before "
        f"the last period are not used, first for {reading.first(observed & ~counted)}."
    )
    return reading.changed(kept=reading.kept._replace(observed=counted)).with_cautions(caution)


def _other_causes(reading: Reading, hits: np.ndarray) -> str | None:
    """An event that is written as a condition may leave out others that end follow-up too."""
    names, periods = variables(reading.parsed.response, reading.frame.columns), reading.periods
    if len(names) != 1 or reading.response.categories is not None:
        return None
    status = columns.column(reading.frame, min(names)).astype(object)
    ending = status[reading.observed & ~hits & ~status.isin(status[~periods.is_last])]
    if reading.request.dropout is not None:
        ending = ending[reading.frame[reading.request.dropout].to_numpy()[ending.index] != 1]
    if periods.is_last.all() or len(ending) < _ENOUGH or len(others := pd.unique(ending)) > 5:
        return None
    return (
        f"{len(ending):,} people's rows end where {min(names)!r} is {listing(others)}, which "
        "counts as censoring. If that is a competing event, the risks are those with it abolished. "
        f"For cumulative incidences, write \"{min(names)} ~ ...\" with family='multinomial'."
    )


def missing_outcomes(reading: Reading, kind: str) -> str | None:
    """Outcomes that are blank where others have one, and that no dropout accounts for."""
    periods, observed = reading.periods, reading.observed
    expected = periods.is_last | (kind != "final" and assessed(reading)[periods.index])
    lost = np.False_ if reading.dropout is None else reading.dropout.lost
    if not (absent := expected & ~observed & ~lost).any():
        return None
    found = (
        f"{absent.sum():,} rows lack the outcome {reading.response.name!r}, first for "
        f"{reading.first(absent)}."
    )
    if reading.request.missing == "raise":
        raise InputError(f"{found} Fill it in, or mark those people with dropout=.")
    advice = " If no event happened there, put 0, or the risks will be too high." * (
        kind == "event"
    )
    return (
        f"{found} They add no loss, and nothing weights for them. Mark losses with "
        f"dropout=.{advice}"
    )


def assessed(reading: Reading) -> np.ndarray:
    """Whether anybody has an outcome in each period."""
    return np.bincount(reading.periods.index, reading.observed) > 0
