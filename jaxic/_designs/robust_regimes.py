"""ADRIC for regimes. The method is this project's own.

Each person gets a doubly robust total of the outcome, and a count, for every regime and period.
Those count as known, and the criteria fit them as they would any other rows.
"""

from collections.abc import Callable

import numpy as np

from jaxic._base.errors import InputError
from jaxic._data.data import Data
from jaxic._designs import features, nuisance
from jaxic._designs.design import Weighted
from jaxic._designs.histories.outcomes import assessed as has_outcomes
from jaxic._designs.histories.robust_models import RobustModels
from jaxic._designs.histories.sequential import History
from jaxic._designs.ratio_models import RatioModels
from jaxic._designs.reading import Reading
from jaxic._designs.regimes import Regimes, TimedRegimes
from jaxic._engine import rank
from jaxic._formulas.table import Table
from jaxic._likelihoods.totals import Totals
from jaxic._models.model import Model
from jaxic._weighting.prepared import AlreadyRobust

_CELLS_AT_ONCE = 2**18


class RobustRegimes(Regimes):
    """The data hold a row for each person, period with outcomes, and regime, in that order."""

    def set_data(
        self,
        reading: Reading,
        table: Table,
        models: RatioModels,
        x: np.ndarray,
        history: np.ndarray,
    ) -> None:
        periods, (family, outcomes) = self.periods, self._outcomes(reading)
        first = np.flatnonzero(periods.is_first)
        assessed = np.flatnonzero(has_outcomes(reading))
        self.check_size(len(first) * len(assessed) * len(self.labels))
        totals = self._totals(reading, table, models, outcomes)[:, assessed]
        totals /= self._variance(reading, x)

        x = np.empty((*totals.shape[:-1], x.shape[1]))
        size = max(1, _CELLS_AT_ONCE // (len(periods.period_labels) * len(self.labels)))
        for start in range(0, len(first), size):
            own = self.under_regimes(np.ones(x.shape[-1], bool), first[start : start + size])
            x[start : start + size] = own[:, assessed]
        each = len(assessed) * len(self.labels)
        self.source = self._read_rows = first.repeat(each)
        self._members, x = each * np.arange(len(first)), x.reshape(-1, x.shape[-1])
        self.factor = rank.triangle(x)
        self.model = Model(family, AlreadyRobust(), optimizer=self.request.optimizer)
        per_row = {
            k: v[self.source] for k, v in reading.per_row.items() if k in ("weights", "cluster")
        }
        y, person = totals.reshape(len(x), -1), periods.person[self.source]
        self.data = Data(y, np.zeros(len(x)), x, id=person, **per_row)

    def _outcomes(self, reading: Reading) -> tuple[Totals, np.ndarray]:
        """The family of the totals, and each row's outcome and count."""
        family, y, per_row = self.response.family, self.response.y, reading.per_row
        if isinstance(family, Totals):
            return family, y
        if (canonical := self.response.kind.canonical) is None:
            raise InputError(
                "For a history, ADRIC needs a canonical link and one scale for all candidates, "
                f"which this {family.name} family lacks. Use the gaussian, binomial or poisson "
                "family, or criterion='ipwic'."
            )
        if "offset" in per_row and canonical.link != "poisson":
            raise InputError("For a history, ADRIC takes an offset only with family='poisson'.")
        count = per_row.get("trials", 1.0) * np.exp(per_row.get("offset", np.zeros(len(y))))
        outcomes = np.where(reading.observed[:, None], np.column_stack([y, count]), 0.0)
        return Totals(canonical.link, family.name), outcomes

    def _totals(
        self, reading: Reading, table: Table, models: RatioModels, outcomes: np.ndarray
    ) -> np.ndarray:
        """(people, periods, regimes, parts). It also sets the weights that diagnostics show."""
        request, (ratio,), dropout = self.request, self.ratios, self.dropout
        arm, terms = ratio.treatment.values, reading.parsed.confounders[0]
        given = features.read_features(reading, table, terms) if request.learners else None
        fits = RobustModels(reading, arm, given)
        factors, decisions, described = models.blocks()
        self.nuisance_models = described

        def chances(name: str, role: str) -> np.ndarray:
            """A learner also gets the columns that the design adds to the built-in model."""
            matrix = next(model.matrix for model in described if model.block == name)
            known = {*ratio.confounders.names} - {"first row"}
            pairs = zip(matrix.names, matrix.values.T, strict=True) if matrix else ()
            more = {column: values for column, values in pairs if column not in known}
            return fits.chances(role, factors[name], decisions[name], more)

        staying = np.ones(len(arm)) if dropout is None else chances([*factors][-1], "censoring")
        chance = chances("propensity", "propensity")
        history = History(self.periods, outcomes, arm, ratio.decided, dropout, chance, staying)
        z = ratio.confounders.values[:, [name != "first row" for name in ratio.confounders.names]]
        if reading.parsed.outcome is not None:
            z = nuisance.independent_columns(reading.parsed.outcome, table, "outcome_model").values
        which = int(dropout is not None and not dropout.after_the_outcome)
        totals, weights = [], []
        for k, label in enumerate(self.labels):
            wanted = self.wanted(label, reading, table)
            totals.append(fits.totals(history, wanted, z))
            weights.append(
                history.weights(wanted)[which][self.followed.row[self.followed.regime == k]]
            )
        self._ratios = history.weights(arm)[which], np.concatenate(weights)
        self.caution(*fits.cautions)
        if fits.unfitted.any():
            self.caution(
                f"On {fits.unfitted.sum():,} rows, first for {reading.first(fits.unfitted)}, "
                "nobody in that period kept to a regime or stayed. Their own outcomes stand in for "
                "the regime's."
            )
        return np.stack(totals, axis=2)

    def _variance(self, reading: Reading, x: np.ndarray) -> float:
        """The Gaussian's, by default from the weighted fit of the largest candidate."""
        canonical, row = self.response.kind.canonical, self.followed.row
        if canonical is None or canonical.variance is not None:
            return canonical.variance if canonical and canonical.variance else 1.0
        root = np.sqrt(self._ratios[1] * self._sampled[row] * reading.observed[row])
        y, design = root * np.nan_to_num(self.response.y[row]), root[:, None] * x
        design /= np.maximum(np.abs(design).max(0), 1e-300)
        residuals = y - design @ np.linalg.lstsq(design, y)[0]
        return float(residuals @ residuals / (root @ root))

    def ratios_of(self, weighted: Weighted) -> tuple[np.ndarray, np.ndarray]:
        return self._ratios

    def concerns(
        self, weighted: Weighted, mask: np.ndarray, residuals: Callable[[], np.ndarray]
    ) -> list[str | None]:
        return [self.few_follow(weighted)]

    def why_infinite(self, limits: tuple[float, float]) -> str | None:
        return (
            "under some regime, the doubly robust totals give a mean outside the outcome's range, "
            "as a few large weights or rare events can; use fewer terms, or criterion='ipwic'"
        )


class TimedRobustRegimes(RobustRegimes, TimedRegimes):
    """The same for a time to an event."""
