"""Running a search over the terms of a formula."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis.shared import Analysis, FittedAnalysis
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score
from jaxic._engine import rank
from jaxic._search import strategies
from jaxic._search.job import is_tabulated
from jaxic._search.pooling import pooled_scores
from jaxic._search.scorer import Scorer
from jaxic._search.strategies import Listed, Plan

# What "auto" treats as quick: a few seconds on two cores.
_QUICK_CANDIDATES = 2**17
_QUICK_CANDIDATE_ROWS = 2**25
FIELDS = ("value", "loss", "penalty", "status", "solution")


def settled(plan: Plan, analysis: Analysis) -> Plan:
    """The plan with a search in place of "auto"."""
    if plan.search != "auto" or isinstance(plan.space, Listed):
        return plan
    method, model, units = analysis.method, analysis.model, analysis.units
    limit = _QUICK_CANDIDATES
    if not is_tabulated(model, units, method, limit):
        limit = min(limit, max(_QUICK_CANDIDATE_ROWS // len(units.y), plan.expected))
    sets = strategies.all_sets(plan.space, limit)
    return Plan(plan.space, "stepwise" if sets is None else "exhaustive", sets)


def unidentified(analysis: Analysis, masks: np.ndarray) -> np.ndarray:
    """The outcome model alone can identify a DR candidate. The observed data must do so too."""
    return rank.collinear(analysis.lowered.factor, analysis.columns(masks))


def run(
    plan: Plan, analyses: Sequence[FittedAnalysis], scorers: Sequence[Scorer]
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The ranking, each table's own values in that order, and the best candidate's mask."""
    scored: list[tuple[np.ndarray, ...]] = []

    def values_of(sets: np.ndarray) -> np.ndarray:
        masks = plan.space.masks(sets)
        if len(scorers) == 1:
            by_table = (score := scorers[0].scores(masks)).value[:, None]
        else:
            score, by_table = pooled_scores(scorers, masks)
        failed = np.column_stack([unidentified(own, masks) for own in analyses])
        score, by_table[failed] = _with_failures(score, failed.any(1)), np.inf
        scored.append((sets, masks, by_table, *score[:3], score.status))
        return score.value

    steps, values = plan.steps(), None
    while (sets := steps.send(values)) is not None:
        values = values_of(sets)

    sets, masks, by_table, *figures = map(np.concatenate, zip(*scored, strict=True))
    n_params = analyses[0].estimated(masks).sum(1)
    order = np.lexsort((n_params, figures[0]))
    table = _table(plan, *(own[order] for own in (sets, n_params, *figures)))
    return table, by_table[order], masks[order[0]].copy()


def unranked(plan: Plan, status: Status) -> pd.DataFrame:
    """The rows of a family that could not be fitted at all."""
    sets = next(plan.steps())
    assert sets is not None
    blank = np.full(len(sets), np.nan)
    figures = (np.full(len(sets), np.inf), blank, blank, np.full(len(sets), status))
    return _table(plan, sets, plan.space.masks(sets).sum(1), *figures)


def _table(plan: Plan, sets: np.ndarray, *figures: np.ndarray) -> pd.DataFrame:
    terms = [tuple(itertools.compress(plan.space.names, row.tolist())) for row in sets]
    table = dict(zip(("n_params", "value", "loss", "penalty"), figures, strict=False))
    with np.errstate(invalid="ignore"):
        table["delta"] = table["value"] - table["value"].min()
    status = pd.Series(np.array(list(Status), dtype=object)[figures[-1]], dtype=object)
    return pd.DataFrame({"terms": terms, **table, "status": status})


def merged(tables: dict[Any, pd.DataFrame], by_table: list[np.ndarray]) -> pd.DataFrame:
    """One ranking, from each family's. A sole family has the label None."""
    values, table = np.concatenate(by_table), next(iter(tables.values()))
    if [*tables] != [None]:
        table = pd.concat(tables.values(), ignore_index=True)
        table.insert(0, "family", [label for label, own in tables.items() for _ in range(len(own))])
        table["delta"] = table["value"] - table["value"].min()
    if values.shape[1] > 1:
        wins = np.bincount(values.argmin(0), minlength=len(values)) / values.shape[1]
        table = table.assign(wins=wins)[[*table.columns[:-1], "wins", "status"]]
    if len(tables) == 1:
        return table
    return table.sort_values(["value", "n_params"], kind="stable", ignore_index=True)


def _with_failures(score: Score, failed: Any) -> Score:
    score.value[failed], score.status[failed] = np.inf, Status.NOT_IDENTIFIED
    score.loss[failed] = score.penalty[failed] = np.nan
    return score
