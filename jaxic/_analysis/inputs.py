"""Reading what a call was given: one table or its imputations, under one family or several."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd

from jaxic._analysis.shared import Analysis
from jaxic._base.errors import InputError, Tally, warn
from jaxic._designs import building
from jaxic._designs.design import Design
from jaxic._designs.histories.cuts import marking_steps
from jaxic._designs.reading.periods import people
from jaxic._designs.request import Request
from jaxic._formulas.terms import learns_from_its_rows
from jaxic._likelihoods.comparing import check_comparable
from jaxic._likelihoods.families import Gaussian
from jaxic._likelihoods.known import KnownOutcome
from jaxic._tables.imputations import completed_tables

Tables: TypeAlias = dict[Any, Analysis]  # by the number of the imputation. A lone table's is None


def families_of(given: Any) -> dict[Any, Any] | None:
    """By label, if `family=` lists some."""
    if isinstance(given, str) or not isinstance(given, Collection):
        return None
    listed = list(given.values() if isinstance(given, Mapping) else given)
    if not listed:
        raise InputError("family= lists no family.")
    if any(own is None for own in listed):
        raise InputError(
            "Name every family that is listed. The baseline of steps cannot join a ranking, since "
            "its cuts are fitted to the events and no penalty allows for that."
        )
    names = [own if isinstance(own, str) else getattr(own, "name", repr(own)) for own in listed]
    labels = list(given) if isinstance(given, Mapping) else names
    if len({*labels}) < len(labels):
        raise InputError("Two families have one name. Label them, as family={'a': ..., 'b': ...}.")
    # A scale that candidates share would favour its own family.
    listed = [Gaussian("estimate") if _is(own, "gaussian") else own for own in listed]
    return dict(zip(labels, listed, strict=True))


def _is(family: Any, name: str) -> bool:
    return isinstance(family, str) and family == name


def check_families(each: Mapping[Any, Analysis]) -> None:
    first = next(iter(each.values()))
    reading, request, seen = first.reading, first.reading.request, first.reading.observed
    has_means = request.learners or isinstance(request.outcome_model, KnownOutcome)
    if first.method.augmented and (has_means or request.has_periods):
        raise InputError(
            "Here ADRIC knows only the outcome's mean, so its loss lacks each family's normalising "
            "constant, and cannot compare them. Use criterion='ipwic' or 'dric'."
        )
    trials = reading.per_row["trials"][seen] if "trials" in reading.per_row else None
    kinds = {label: own.reading.response.kind for label, own in each.items()}
    check_comparable(kinds, reading.y[seen], trials)


def read_tables(request: Request, given: Any, caller: Mapping[str, Any]) -> Tables:
    """Each under one design, before any fit."""
    if request.imputation is None and not is_a_list_of_tables(given):
        return {None: Analysis.of(*building.infer(request, given, caller))}
    frames = _completed(request, given)
    if request.missing == "drop":  # or the tables would hold different people
        request = dataclasses.replace(request, missing="raise")
    tables = _under_one_design(request, frames, caller)
    if request.has_steps and request.periods is None and not _share_their_steps(tables):
        with Tally.muted():
            request = dataclasses.replace(request, periods=_common_cuts(tables))
            tables = _under_one_design(request, frames, caller)
    if not _share_their_steps(tables):
        raise InputError(
            "The imputations differ in their events, and so in the steps of the baseline. List up "
            "to 20 periods that have events in every table, as periods=[0, 1, 2, 5]."
        )
    first, *others = (jax.tree.leaves(own.units) for own in tables.values())
    if all(all(map(np.array_equal, first, own)) for own in others):
        warn(
            "The imputations are identical in every column that is used, so nothing allows for "
            "missing values. Impute at random, and with another seed each time."
        )
    return tables


def is_a_list_of_tables(given: Any) -> bool:
    return isinstance(given, list | tuple) and all(hasattr(own, "columns") for own in given)


def read_again(design: Design, given: Any) -> Tables:
    """Another table, or its imputations."""
    request = design.coding.request
    if is_a_list_of_tables(given):
        return _read(design, _completed(dataclasses.replace(request, imputation=None), given))
    if request.imputation in getattr(given, "columns", ()):
        return _read(design, _completed(request, given))
    return _read(design, {None: given})


def _completed(request: Request, given: Any) -> dict[Any, pd.DataFrame]:
    return completed_tables(given, request.imputation, [*filter(None, [request.id])])


def _read(design: Design, frames: Mapping[Any, Any]) -> Tables:
    found, tally = {}, Tally(len(frames))
    for label, frame in frames.items():
        with tally.of(label):
            found[label] = Analysis.of(*building.read(design, frame))
    tally.report()
    return found


def _under_one_design(request: Request, frames: dict[Any, pd.DataFrame], caller: Any) -> Tables:
    """The first table settles it, unless that would leave out the others' knots or levels."""
    (label, frame), tally = next(iter(frames.items())), Tally()
    with tally.of(label):
        first = building.infer(request, frame, caller)[0]
    design = first.design
    if learns_from_its_rows(design.coding.parsed.predictors) or _have_other_levels(design, frames):
        with Tally.muted():
            design = building.infer(request, stacked(request, [*frames.values()]), caller)[0].design
    with tally.of(None):
        tables = _read(design, frames)
        for caution in {*first.reading.kept.cautions} - {*tables[label].reading.kept.cautions}:
            warn(caution)  # of what was inferred
    tally.report()
    return tables


def _have_other_levels(design: Design, frames: dict[Any, pd.DataFrame]) -> bool:
    dtypes = design.coding.dtypes or {}
    factors = {k: v.categories for k, v in dtypes.items() if isinstance(v, pd.CategoricalDtype)}
    pairs = (
        (own[k], levels) for own in frames.values() for k, levels in factors.items() if k in own
    )
    return not all(series.dropna().isin(levels).all() for series, levels in pairs)


def stacked(request: Request, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """As one table, in which each has people and clusters of its own."""
    stack, copy = pd.concat(frames), np.arange(len(frames)).repeat([*map(len, frames)])
    stack.attrs = frames[0].attrs
    named = filter(None, (request.id, request.cluster))
    return stack.assign(**{name: people(stack, name) * len(frames) + copy for name in named})


def _share_their_steps(tables: Tables) -> bool:
    def steps(analysis: Analysis) -> list[Any]:
        own, step = analysis.reading.follow_up, analysis.reading.step
        if own is None or step is None:
            return []
        with_events = (np.unique(step[analysis.reading.y[:, k] > 0, k]) for k in range(len(step.T)))
        return [own.cuts.tolist(), np.asarray(own.steps).tolist(), *map(list, with_events)]

    first, *others = map(steps, tables.values())
    return all(own == first for own in others)


def _common_cuts(tables: Tables) -> list[float]:
    """Where the times themselves were imputed: those of an average table."""
    each = [own.reading for own in tables.values()]
    events = np.sort(np.concatenate([own.timed.end[own.events] for own in each]))[:: len(each)]
    ends = [min(own.timed.cuts[0] for own in each), max(own.timed.cuts[-1] for own in each)]
    return np.union1d(marking_steps(events), ends).tolist()


def trained(tables: Tables) -> Tables:
    """With any fits outside the criteria, whose totals are then on one scale."""
    found, tally = {}, Tally(len(tables))
    for label, analysis in tables.items():
        with tally.of(label):
            found[label] = analysis.trained()
    tally.report()
    variance = np.mean([own.lowered.variance for own in found.values()])

    def rescaled(own: Analysis) -> Analysis:
        if np.isclose(own.lowered.variance, variance, 1e-14, 0):
            return own
        y = own.lowered.data.y * own.lowered.variance / variance
        lowered = own.lowered._replace(data=dataclasses.replace(own.lowered.data, y=y))
        return Analysis.of(own.sample, own.findings, lowered)

    return {label: rescaled(own) for label, own in found.items()}
