"""The people of each arm, before and after weighting."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis.shared import FittedAnalysis
from jaxic._base.errors import InputError
from jaxic._designs.weights.tables import effective_size
from jaxic._formulas.matrices import MAX_LEVELS
from jaxic._formulas.terms import uses
from jaxic._tables import columns


def baseline_table(tables: Sequence[FittedAnalysis], names: Any) -> pd.DataFrame:
    """With imputations, the mean of their tables."""
    reading = tables[0].reading
    read = uses(reading.parsed.confounders[0], reading.coding.scope.columns)
    if names is None:
        own = {*reading.request.treatments, reading.coding.clock}
        names = [use.column for use in read if use.column not in own and not use.lag]
        names += reading.request.features or ()
    names = [*dict.fromkeys([names] if isinstance(names, str) else names)]
    numeric = {use.column for use in read if not use.as_factor}
    levels = {}
    for name in names:
        series = pd.concat([own.reading.column(name).iloc[own.reading.members] for own in tables])
        is_factor = any(use.column == name for use in read) and name not in numeric
        levels[name] = _levels(series, is_factor)
    each = pd.concat([_of_one(own, levels) for own in tables])
    table = each.groupby(["variable", "statistic"], sort=False).mean().reset_index()
    is_idle = (table["statistic"] == "missing, %") & (table.iloc[:, 2:].sum(axis=1) == 0)
    return table[~is_idle].reset_index(drop=True)


def _levels(series: pd.Series, is_factor: bool) -> list[Any] | None:
    """Those that get a percentage, or None for a number that gets a mean."""
    known = series[~columns.is_missing(series)]
    if columns.holds_numbers(series) and not is_factor:
        return [1] if np.isin(columns.numbers(known), (0, 1)).all() else None
    found = columns.labels(known).categories.tolist()
    if len(found) > MAX_LEVELS:
        raise InputError(f"Column {series.name!r} has {len(found):,} levels. Merge some first.")
    return found


def _weights(analysis: FittedAnalysis) -> tuple[np.ndarray, np.ndarray]:
    """Each person's, before and after."""
    reading, first = analysis.reading, analysis.reading.members
    if analysis.sample.exposed.arms is not None:
        units, weighting = analysis.shown.weighted
        return units.weight, weighting.weights
    (units, weighting), dropout = analysis.weighted, reading.dropout
    ratios = weighting.report.untruncated[first]
    if dropout is not None and not dropout.after_the_outcome:
        ratios = ratios * ~dropout.lost[first]
    return units.weight[first], units.weight[first] * ratios


def _of_one(analysis: FittedAnalysis, levels: dict[str, list[Any] | None]) -> pd.DataFrame:
    reading, first = analysis.reading, analysis.reading.members
    treatment, frequency = reading.treatments[0], reading.frequency[first]
    if treatment.arms is None or len(present := np.unique(treatment.values[first])) < 2:
        raise InputError(
            "A baseline table needs people who start in different arms. See diagnostics().balance."
        )
    labels = [treatment.arms.labels[int(code)] for code in present]
    reference = int(np.argmax(present == treatment.arms.reference))
    in_arm = treatment.values[first] == present[:, None]
    before, after = (in_arm * own for own in _weights(analysis))
    others = [h for h in range(len(labels)) if h != reference]
    blank = np.full((2, len(others)), np.nan)

    def rows(name: str) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        series = reading.column(name).iloc[first]
        known, own = ~columns.is_missing(series), levels[name]
        weights = np.array([before, after]) * known
        totals = weights.sum(-1)
        parts = [series.isin([level]) for level in own] if own else [columns.numbers(series)]
        for level, part in zip(own or [None], parts, strict=True):
            values = np.where(known, part, 0.0)
            means = weights @ values / totals
            squares = np.sum(weights * (values - means[..., None]) ** 2, -1) / totals
            gaps = (means[:, others] - means[:, [reference]]) / np.sqrt(squares[0].mean())
            if own:
                yield "%" if own == [1] else f"{level}, %", 100 * means, gaps
            else:
                yield "mean", means, gaps
                yield "SD", np.sqrt(squares / (1 - weights**2 @ (1 / frequency) / totals**2)), blank
        yield (
            "missing, %",
            100 * np.array([before, after]) @ ~known / [before.sum(1), after.sum(1)],
            blank,
        )

    counts = np.array([in_arm @ frequency, [effective_size(own, frequency) for own in after]])
    with np.errstate(invalid="ignore", divide="ignore"):
        found = [("people", "n", counts, blank), *((n, *row) for n in levels for row in rows(n))]
    smd = ["smd"] if len(others) == 1 else [f"smd {labels[h]}" for h in others]
    heads = [f"{when} {own}" for when in ("before", "after") for own in (*labels, *smd)]
    body = [(*row[:2], *np.hstack(row[2:]).ravel()) for row in found]
    return pd.DataFrame(body, columns=["variable", "statistic", *heads])
