"""Running a search over the terms of a formula."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxic._analysis.shared import Shared
from jaxic._base.status import Status
from jaxic._criteria.candidate import Score, tables_pay
from jaxic._frames import rank
from jaxic._frames.terms import Candidates
from jaxic._search import strategies
from jaxic._search.scorer import Scorer

# What "auto" treats as quick: a few seconds on two cores.
_QUICK_CANDIDATES = 2**17
_QUICK_CANDIDATE_ROWS = 2**25
_FIELDS = ("value", "loss", "penalty", "status", "solution")


class Plan(NamedTuple):
    candidates: Candidates
    search: str
    sets: np.ndarray | None  # every set of terms, unless the search finds them as it goes

    @property
    def batch(self) -> int:
        return max(self.candidates.space.n_terms, 1) if self.sets is None else len(self.sets)

    @property
    def expected(self) -> int:
        return self.batch**2 // 2 + 1 if self.sets is None else self.batch

    def masks(self, sets: np.ndarray) -> np.ndarray:
        space = self.candidates.space
        return space.masks(sets) if space.listed is None else space.listed


def plan_for(candidates: Candidates, search: str) -> Plan:
    """Comes before any fit, so that a search that is too large is refused at once."""
    if candidates.listed_sets is not None:
        return Plan(candidates, "exhaustive", candidates.listed_sets)
    if search != "exhaustive":
        return Plan(candidates, search, None)
    sets = strategies.all_sets(candidates.space)
    if sets is None:
        raise strategies.too_many(candidates.space)
    return Plan(candidates, search, sets)


def settled(plan: Plan, shared: Shared) -> Plan:
    if plan.search != "auto":
        return plan
    limit = _QUICK_CANDIDATES
    if not tables_pay(shared.problem, shared.method, limit):
        limit = min(limit, max(_QUICK_CANDIDATE_ROWS // len(shared.units.y), plan.expected))
    sets = strategies.all_sets(plan.candidates.space, limit)
    return Plan(plan.candidates, "stepwise" if sets is None else "exhaustive", sets)


def unidentified(shared: Shared, masks: np.ndarray) -> np.ndarray:
    """The outcome model alone can identify a DR candidate. The observed data must do so too."""
    return rank.collinear(shared.sample.factor, masks[:, : shared.sample.factor.shape[1]])


def run(plan: Plan, shared: Shared) -> tuple[pd.DataFrame, np.ndarray, Scorer]:
    """The ranking, the best candidate's mask, and the scorer that can refit it."""
    scorer = Scorer(shared.problem, shared.method, _FIELDS, plan.expected, plan.batch)
    scored: list[tuple[np.ndarray, ...]] = []

    def values_of(sets: np.ndarray) -> np.ndarray:
        masks = plan.masks(sets)
        score = _with_failures(scorer.scores(masks), unidentified(shared, masks))
        scored.append((sets, masks, *score[:3], score.status))
        return score.value

    if plan.sets is not None:
        values_of(plan.sets)
    else:
        walk = strategies.walk(plan.candidates.space, plan.search)
        values = None
        while (sets := strategies.next_sets(walk, values)) is not None:
            values = values_of(sets)

    sets, masks, value, loss, penalty, status = map(np.concatenate, zip(*scored, strict=True))
    n_params = masks.sum(1)
    order = np.lexsort((n_params, value))
    names = plan.candidates.names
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
    return pd.DataFrame(table), masks[order[0]].copy(), scorer


def _with_failures(score: Score, failed: np.ndarray) -> Score:
    score.value[failed], score.status[failed] = np.inf, Status.NOT_IDENTIFIED
    score.loss[failed] = score.penalty[failed] = np.nan
    return score
