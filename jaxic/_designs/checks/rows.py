"""Checks of a table's rows, before any column of a model is made."""

import numpy as np

from jaxic._base.errors import InputError, listing
from jaxic._designs.reading.reading import Reading

_FEW_CLUSTERS, _FEW_IN_AN_ARM = 20, 8


def arms_without_outcomes(reading: Reading) -> None:
    (treatment,) = reading.treatments
    for code, label in enumerate(treatment.arms.labels if treatment.arms else ()):
        if not reading.observed[treatment.values == code].any():
            raise InputError(f"Arm {label!r} has no row with an outcome and a positive weight.")


def arms_without_events(reading: Reading) -> None:
    (treatment,), causes = reading.treatments, len(reading.response.causes)
    for code, label in enumerate(treatment.arms.labels if treatment.arms else ()):
        if not (counts := reading.y[treatment.values == code, :causes].sum(0)).all():
            kind = "competing events" if counts[0] else "events"
            raise InputError(f"Arm {label!r} has no {kind}, so its hazard ratio is not finite.")


def unknown_start(reading: Reading) -> str | None:
    course, running = reading.treatments[0].course, reading.coding.scope.running
    if not (course.arms and course.untreated is None and running and running.starts_from_untreated):
        return None
    name, labels = course.column, course.arms.labels
    return (
        f"lag() and cum() start from the untreated arm of {name!r}, which is taken to be "
        f"{labels[0]!r} of {listing(labels)}. With two arms, pass treated=. Otherwise recode the "
        f"untreated arm as 0, or write lag({name}, fill=...) and cum({name} == ...)."
    )


def few_clusters(reading: Reading) -> str | None:
    name, treatment = reading.request.cluster or reading.request.id, reading.treatments[0]
    if name is None:
        return None
    codes = reading.per_row["cluster"] if reading.request.cluster else reading.periods.person
    counts = {"There are": codes.max() + 1}
    if counts["There are"] >= _FEW_CLUSTERS:
        labels = treatment.arms.labels if treatment.arms and reading.is_assigned_once else ()
        each = (len(np.unique(codes[treatment.values == h])) for h in range(len(labels)))
        pairs = zip(labels, each, strict=True)
        counts = {f"Arm {arm!r} has": count for arm, count in pairs if count < _FEW_IN_AN_ARM}
    if not counts:
        return None
    whose = min(counts, key=counts.__getitem__)
    return (
        f"{whose} only {counts[whose]} clusters of {name!r}. Standard errors and penalties rest on "
        "the number of clusters, so they are too small and unstable. Treat the intervals as too "
        "narrow"
        + "; small_sample='loo' corrects the penalty in part"
        * (reading.request.criterion != "qicw")
        + "."
    )
