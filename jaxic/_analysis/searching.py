"""Fitting and searching under one family, on one table or on each of its imputations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._analysis import ranking
from jaxic._analysis.agreement import pooled_agreement
from jaxic._analysis.failures import failure
from jaxic._analysis.fit import Fit, chosen
from jaxic._analysis.inputs import Tables
from jaxic._analysis.pooled import PooledFit
from jaxic._analysis.shared import FittedAnalysis, anticipate, checked_fits, fitted_analysis
from jaxic._base.errors import Tally, warn
from jaxic._base.status import Status
from jaxic._criteria.candidate import Solution
from jaxic._runtime.batches import overlapped
from jaxic._search import pooling
from jaxic._search.job import job_for
from jaxic._search.preparation import SharedFits, fit_shared
from jaxic._search.scorer import Scorer, negative_penalties
from jaxic._search.strategies import Plan


class Shared(NamedTuple):
    """What one family's candidates share, table by table."""

    labels: list[Any]
    analyses: list[FittedAnalysis]
    fits: list[SharedFits]

    def fit(self, mask: np.ndarray, solutions: list[Solution], formula: str, terms: Any) -> Fit:
        each, tally = [], Tally(len(self.labels))
        for label, analysis, fits, solution in zip(*self, solutions, strict=True):
            with tally.of(label):
                each.append(chosen(analysis, fits, mask, solution, formula, len(solutions) > 1))
        tally.report()
        return Fit(each[0], formula, terms) if len(each) == 1 else PooledFit(each, formula, terms)


def started(tables: Tables, plan: Plan | None, is_sole: bool = True) -> Callable[..., Shared]:
    """Its programs start compiling. The function then fits, with any other family's weights."""
    count = 0 if plan is None else plan.expected
    jobs = [job_for(own.model, own.units, own.method, count) for own in tables.values()]
    anticipate(jobs[0], plan and _scorer_for(plan, len(jobs)), is_sole, len(jobs) > 1)

    def finished(other: Shared | None = None) -> Shared:
        fits, tally = [], Tally(len(jobs))
        each = overlapped(lambda k: fit_shared(jobs[k], other and other.fits[k]), range(len(jobs)))
        for label, analysis in tables.items():
            with tally.of(label):
                fits.append(checked_fits(analysis, next(each)))
        tally.report()
        fits = pooling.on_one_scale(fits)
        analyses = [*map(fitted_analysis, tables.values(), fits)]
        if len(analyses) > 1:
            test = pooled_agreement([own.agreement for own in analyses])
            analyses = [dataclasses.replace(own, agreement=test) for own in analyses]
        return Shared([*tables], analyses, fits)

    return finished


def _scorer_for(plan: Plan, n_tables: int) -> Callable[[SharedFits], Scorer]:
    fields = ranking.FIELDS if n_tables == 1 else (*pooling.FIELDS, "solution")
    return functools.partial(Scorer, fields=fields, batch=plan.batch)


def largest_fit(shared: Shared, formula: str, terms: tuple[str, ...]) -> Fit:
    first = shared.analyses[0]
    mask = first.family.over_theta(first.every_column)
    found = shared.fit(mask, [own.largest for own in shared.fits], formula, terms)
    if caution := negative_penalties(np.array([found.score.penalty]), first.method):
        warn(caution)
    return found


class Searched(NamedTuple):
    """One family's ranking."""

    shared: Shared
    plan: Plan
    table: pd.DataFrame
    values: np.ndarray  # (candidates, tables): each table's own
    mask: np.ndarray  # of its best candidate
    solutions: list[Solution]

    @property
    def lowest(self) -> tuple[float, int]:
        return self.table["value"].iloc[0], self.table["n_params"].iloc[0]

    @property
    def failure(self) -> str | None:
        """Why the smallest candidate failed, if every one did."""
        status = Status(self.table["status"].iloc[0])
        return failure(self.shared.analyses[0], self.mask, status) if status else None

    @property
    def thetas(self) -> list[np.ndarray]:
        """The best candidate's, in each table."""
        pairs = zip(self.shared.fits, self.solutions, strict=True)
        return [fits.job.narrowed(np.asarray(solution.theta)) for fits, solution in pairs]


def search(shared: Shared, plan: Plan) -> Searched:
    scorers = [*map(_scorer_for(plan, len(shared.fits)), shared.fits)]
    table, values, mask = ranking.run(plan, shared.analyses, scorers)
    return Searched(shared, plan, table, values, mask, [own.solution(mask) for own in scorers])
