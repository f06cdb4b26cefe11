"""ADRIC for regimes. The method is this project's own.

Each person gets a doubly robust total of the outcome, and a count, for every regime and period.
Those count as known, and the criteria fit them as they would any other rows.
"""

import dataclasses
from typing import Self

import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.memory import aligned
from jaxic._base.method import Method
from jaxic._data.data import ReadData
from jaxic._data.units import Units
from jaxic._designs.design import Exposed, Lowered, Sample
from jaxic._designs.estimators.weighted import identified, model_of
from jaxic._designs.exposures.regimes import check_size
from jaxic._designs.histories.kinds import assessed
from jaxic._designs.histories.totals import History
from jaxic._designs.nuisance.robust_models import RobustModels
from jaxic._designs.reading.columns import Columns
from jaxic._designs.reading.reading import Reading
from jaxic._designs.weights.ratio_models import FIRST_ROW
from jaxic._designs.weights.tables import Weighted
from jaxic._likelihoods.totals import Totals
from jaxic._weighting.prepared import AlreadyRobust

_CELLS_AT_ONCE = 2**18


@dataclasses.dataclass(frozen=True)
class Sequential:
    """The data hold a row for each person, period with outcomes, and regime, in that order."""

    family: Totals
    columns: Columns | None  # of `outcome_model`, if that is a right-hand side

    @staticmethod
    def suits(exposed: Exposed, method: Method) -> bool:
        return exposed.followed is not None and method.augmented

    @classmethod
    def infer(cls, reading: Reading) -> Self:
        terms, rows = reading.parsed.outcome, reading.at_decisions
        columns = None if terms is None else Columns.independent(terms, rows, "outcome_model")
        if isinstance(family := reading.response.family, Totals):
            return cls(family, columns)
        if (canonical := reading.response.kind.canonical) is None:
            raise InputError(
                "For a history, ADRIC needs a canonical link and one scale for all candidates, "
                f"which this {family.name} family lacks. Use the gaussian, binomial or poisson "
                "family, or criterion='ipwic'."
            )
        if "offset" in reading.per_row and canonical.link != "poisson":
            raise InputError("For a history, ADRIC takes an offset only with family='poisson'.")
        return cls(Totals(canonical.link, family.name), columns)

    def lower(self, sample: Sample) -> Lowered:
        reading, first, width = sample.reading, sample.reading.members, len(sample.regressors.names)
        seen, length = np.flatnonzero(assessed(reading)), len(reading.periods.period_labels)
        scenarios = sample.design.exposure.scenarios(sample, np.ones(width, bool), None)
        shape = (len(first), len(seen), len(scenarios.labels))
        check_size(shape[2], count := int(np.prod(shape)))
        x, size = aligned((*shape, width)), max(1, _CELLS_AT_ONCE // (length * shape[2]))
        for people in np.split(np.arange(len(first)), range(size, len(first), size)):
            x[people] = scenarios.x_of(people, length)[seen].swapaxes(0, 1)
        source, step = first.repeat(shape[1] * shape[2]), reading.step
        if step is not None:
            by_period = step[reading.periods.first_in_period[seen]]
            step = np.tile(by_period.repeat(shape[2], 0), (len(first), 1))
        data = ReadData(
            np.ones((count, self.family.indices + 1)),
            np.zeros(count),
            x.reshape(count, width),
            id=reading.periods.person[source],
            step=step,
            **{k: v[source] for k, v in reading.per_row.items() if k in ("weights", "cluster")},
        )
        family, factor = identified(sample, self.family, data.x, np.ones(count, bool), step)
        model = model_of(sample, family, propensity=AlreadyRobust())
        members = np.arange(len(first)) * shape[1] * shape[2]
        return Lowered(model, data, factor, members, sample.exposed.nuisance_models, source)

    def trained(self, sample: Sample, lowered: Lowered, units: Units) -> Lowered:
        reading, exposed, followed = sample.reading, sample.exposed, sample.exposed.followed
        assert followed is not None
        (treatment,), dropout, rows = (
            reading.treatments,
            reading.dropout,
            np.arange(len(reading.frame)),
        )
        fits = RobustModels(reading, treatment.values, exposed.features)
        chances, staying = _chances(fits, exposed, "propensity"), np.ones(len(rows))
        if dropout is not None:
            staying = _chances(fits, exposed, dropout.role)[rows, 1 * ~dropout.lost]
        own = chances[rows, treatment.values.astype(int)]
        history = History(
            reading.periods,
            _outcomes(reading),
            treatment.values,
            treatment.decided,
            dropout,
            own,
            staying,
        )
        z = exposed.confounders.values[:, [name != FIRST_ROW for name in exposed.confounders.names]]
        z = z if self.columns is None else self.columns.at(reading.at_decisions).values
        which = int(dropout is not None and not dropout.after_the_outcome)
        ratios, y = [history.weights(treatment.values)[which]], aligned(lowered.data.y.shape)
        totals = y.reshape(len(reading.members), -1, len(followed.labels), y.shape[1])
        for k in range(len(followed.labels)):
            wanted = followed.wanted(k)
            totals[:, :, k] = fits.totals(history, wanted, z)[:, assessed(reading)]
            ratios.append(history.weights(wanted)[which][followed.row[followed.regime == k]])
        sampled = reading.per_row.get("weights", np.ones(len(rows)))[np.append(rows, followed.row)]
        weighted = Weighted.of(sampled, np.concatenate(ratios), chances=chances)
        variance = _variance(sample, followed.row, weighted.weighting.weights[len(rows) :])
        y /= variance
        cautions = [*filter(None, fits.cautions)]
        if fits.unfitted.any():
            cautions.append(
                f"On {fits.unfitted.sum():,} rows, first for {reading.first(fits.unfitted)}, "
                "nobody in that period kept to a regime or stayed. Their own outcomes stand in for "
                "the regime's."
            )
        data = dataclasses.replace(lowered.data, y=y)
        return lowered._replace(
            data=data, cautions=(*cautions,), weighted=weighted, variance=variance
        )


def _chances(fits: RobustModels, exposed: Exposed, block: str) -> np.ndarray:
    """A learner also gets the columns that the design adds to the built-in model."""
    matrix = next(model.matrix for model in exposed.nuisance_models if model.block == block)
    known = {*exposed.confounders.names} - {FIRST_ROW}
    pairs = zip(matrix.names, matrix.values.T, strict=True) if matrix else ()
    more = {name: values for name, values in pairs if name not in known and values.any()}
    factor, rows = (
        exposed.options["propensity"].factors[block],
        exposed.arrays["for_weights"][block],
    )
    return fits.chances(block.replace("dropout", "censoring"), factor, rows, more)


def _outcomes(reading: Reading) -> np.ndarray:
    """Each row's outcome and count."""
    y, per_row = reading.y, reading.per_row
    if isinstance(reading.response.family, Totals):
        return y
    count = per_row.get("trials", 1.0) * np.exp(per_row.get("offset", np.zeros(len(y))))
    return np.where(reading.observed[:, None], np.column_stack([y, count]), 0.0)


def _variance(sample: Sample, rows: np.ndarray, weights: np.ndarray) -> float:
    """The Gaussian's, by default from the largest candidate's fit to those weighted rows."""
    reading, canonical = sample.reading, sample.reading.response.kind.canonical
    if canonical is None or canonical.variance is not None:
        return canonical.variance if canonical and canonical.variance else 1.0
    root = np.sqrt(weights * reading.observed[rows])
    y, design = root * np.nan_to_num(reading.y[rows]), root[:, None] * sample.x
    design /= np.maximum(np.abs(design).max(0), 1e-300)
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    return float(residuals @ residuals / (root @ root))
