"""Running a search over the terms of a formula."""

import itertools

import numpy as np
import pandas as pd

from jaxic._analysis.shared import Analysis, FittedAnalysis
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score
from jaxic._engine import rank
from jaxic._search import strategies
from jaxic._search.job import is_tabulated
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


def run(plan: Plan, analysis: FittedAnalysis, scorer: Scorer) -> tuple[pd.DataFrame, np.ndarray]:
    """The ranking, and the best candidate's mask."""
    scored: list[tuple[np.ndarray, ...]] = []

    def values_of(sets: np.ndarray) -> np.ndarray:
        masks = plan.space.masks(sets)
        score = _with_failures(scorer.scores(masks), unidentified(analysis, masks))
        scored.append((sets, masks, *score[:3], score.status))
        return score.value

    steps, values = plan.steps(), None
    while (sets := steps.send(values)) is not None:
        values = values_of(sets)

    sets, masks, value, loss, penalty, status = map(np.concatenate, zip(*scored, strict=True))
    n_params = analysis.estimated(masks).sum(1)
    order = np.lexsort((n_params, value))
    names = plan.space.names
    with np.errstate(invalid="ignore"):
        delta = value[order] - value.min()
    statuses = np.array(list(Status), dtype=object)[status[order]]
    table = {
        "terms": [tuple(itertools.compress(names, row.tolist())) for row in sets[order]],
        "n_params": n_params[order],
        "value": value[order],
        "loss": loss[order],
        "penalty": penalty[order],
        "delta": delta,
        "status": pd.Series(statuses, dtype=object),
    }
    return pd.DataFrame(table), masks[order[0]].copy()


def _with_failures(score: Score, failed: np.ndarray) -> Score:
    score.value[failed], score.status[failed] = np.inf, Status.NOT_IDENTIFIED
    score.loss[failed] = score.penalty[failed] = np.nan
    return score
