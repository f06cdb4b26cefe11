"""Checks of wide data, which have a column for each treatment in turn."""

import numpy as np

from jaxic._base.errors import listing
from jaxic._designs.checks.options import AS_LONG_DATA
from jaxic._designs.reading.reading import Reading
from jaxic._formulas.terms import variables


def later_covariates(reading: Reading) -> str | None:
    """Only the first treatment's confounders are known to come before every treatment."""
    parsed, names, given = reading.parsed, reading.frame.columns, reading.request.treatments
    first, *later = (variables(side, names) for side in parsed.confounders)
    used = variables(
        [t for side in (*parsed.right_sides, parsed.numerator or []) for t in side], names
    )
    if not (found := sorted(used & set().union(*later) - first - {*given})):
        return None
    return (
        f"The formula or stabilize has {listing(found)}, which only a later treatment's "
        f"confounders list. If {given[0]!r} can change it, the model holds part of the effect "
        "fixed, and the effects are wrong: keep it among the confounders alone. If it was measured "
        f"before {given[0]!r}, add it to that treatment's confounders."
    )


def lost_between_treatments(reading: Reading) -> str | None:
    gaps, parsed, given = reading.kept.gaps, reading.parsed, reading.request.treatments
    names = reading.frame.columns
    baseline = {given[0], *variables(parsed.confounders[0], names)}
    later = {*given, *variables([t for side in parsed.confounders for t in side], names)} - baseline
    began, left = (np.any([gaps[n] for n in own if n in gaps], axis=0) for own in (baseline, later))
    if not (lost := ~began & left).any():
        return None
    return (
        f"{lost.sum():,} people have {given[0]!r} but lack a later treatment or its confounders, "
        f"first in row {int(np.argmax(lost))}. They are dropped, and nothing weights for them: "
        f"censoring= covers only a missing outcome. {AS_LONG_DATA}, with dropout=."
    )
