"""One model, pooled over the imputations of a table by Rubin's rules."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis.diagnostics import Diagnostics
from jaxic._analysis.effects import pooled_estimate
from jaxic._analysis.fit import Chosen, Fit
from jaxic._analysis.questions import Question
from jaxic._base.errors import InputError, Tally, warn
from jaxic._criteria.paper_matrices import Matrices
from jaxic._search.pooling import Pooled, pooled

_FEW_DEGREES = 20  # a standard error is then uncertain by a sixth


class PooledFit(Fit):
    """Whatever describes rows or weights is the mean over the tables."""

    def __init__(self, each: Sequence[Chosen], formula: str, terms: tuple[str, ...]) -> None:
        score = pooled([own.score for own in each], [own.curvature for own in each])
        super().__init__(each[0]._replace(score=score), formula, terms)
        self._fits = [Fit(own, formula, terms) for own in each]
        self._tables = [own.analysis for own in each]
        params, bse = ([getattr(own, name) for own in self._fits] for name in ("params", "bse"))
        self._pooled = found = Pooled.of([*np.array(params)], [*np.array(bse)])
        if found.df.min() < _FEW_DEGREES:
            share = found.missing_information.max()
            warn(
                f"{len(each)} imputations are too few, since {share:.0%} of the information on "
                f"{self.params.index[found.df.argmin()]!r} is missing. Estimates, standard errors "
                f"and the choice depend on the seed. Use {max(20, round(100 * share))} or more."
            )

    def _averaged(self, table: Callable[[Fit], Any], keys: Sequence[str] = ()) -> Any:
        """Of tables with the same rows or, with `keys`, of the rows that agree in those."""
        first, *others = each = [table(own) for own in self._fits]
        if keys:
            groups = pd.concat(each).groupby([key for key in keys if key in first], sort=False)
            return groups.mean().reset_index()[first.columns]
        if any(own.shape != first.shape for own in others):
            raise InputError("These rows differ between the imputations, so they have no mean.")
        return (first + sum(own.to_numpy() for own in others)) / len(each)

    def _answer(self, question: Question) -> pd.DataFrame:
        each, tally = [], Tally(len(self._fits))
        for fit in self._fits:
            with tally.of(None):
                each.append(fit._estimates(question.of(fit._analysis)))
        tally.report()
        return question.table(
            {name: pooled_estimate([own[name] for own in each]) for name in each[0]}
        )

    @property
    def weights(self) -> pd.Series:
        return self._averaged(lambda fit: fit.weights)

    @property
    def propensity(self) -> pd.DataFrame:
        return self._averaged(lambda fit: fit.propensity)

    def predict(self, frame: Any = None) -> pd.DataFrame:
        return self._averaged(lambda fit: fit.predict(frame))

    def diagnostics(self) -> Diagnostics:
        each = {id(fit): fit.diagnostics() for fit in self._fits}
        first, largest = (
            each[id(self._fits[0])],
            pd.concat(d.largest_weights for d in each.values()),
        )
        # A row stands once, as in the table where it weighs most.
        largest = largest.sort_values("times_mean", ascending=False, kind="stable")

        def mean(name: str, *keys: str) -> pd.DataFrame:
            return self._averaged(lambda fit: getattr(each[id(fit)], name), keys)

        return Diagnostics(
            mean("arms"),
            largest[~largest.index.duplicated()].head(len(first.largest_weights)),
            mean("balance", "time", "confounder", "arm"),
            first.agreement_p_value,
            None if first.periods is None else mean("periods"),
        )

    def matrices(self) -> Matrices:
        raise InputError("The paper's matrices are those of one table. Fit an imputation alone.")
