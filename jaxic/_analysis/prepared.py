"""An analysis as arrays, which can be applied to other tables."""

import functools
from typing import Any

import numpy as np

from jaxic._analysis.shared import Analysis
from jaxic._base.errors import InputError, warn
from jaxic._data.data import Data
from jaxic._designs import building, candidates
from jaxic._runtime.precision import in_float64
from jaxic._search.strategies import Listed, Plan, plan_for


class Prepared:
    """An analysis that is ready to be scored, from `jaxic.prepare`.

    By default, `score` and the pure criteria use the options that it was prepared with.

    Attributes
    ----------
    model
        A `Model`. It holds no row of any table.
    data
        The first table's `Data`. What it holds beyond the fields of `Data` is private.
    names
        Those of the parameters. A baseline hazard has room for 20 steps on every table, and the
        estimate of a step with no events is minus infinity.
    """

    def __init__(self, analysis: Analysis, plan: Plan) -> None:
        self._analysis, self._plan = analysis, plan
        self.model, self.data = analysis.lowered.model, analysis.lowered.data
        self.names = tuple(analysis.names(lambda _, step: f"step {step + 1}"))
        for caution in analysis.cautions:
            warn(caution)

    @functools.cached_property
    def masks(self) -> np.ndarray:
        """Every candidate, as a row that marks its parameters."""
        space, sets = self._plan.space, self._plan.sets
        return space.masks(plan_for(space, "exhaustive").sets if sets is None else sets)  # type: ignore[arg-type]

    @functools.cached_property
    def formulas(self) -> tuple[str, ...]:
        """The formula of each of `masks`."""
        return tuple(formula_of(self._analysis, self._plan, mask) for mask in self.masks)

    @in_float64
    def read(self, frame: Any) -> Data:
        """Another table, coded as the first was.

        Any learners are fitted again, and a time to an event gets this table's own periods.

        Parameters
        ----------
        frame
            A table with the columns that the analysis uses, and any number of rows.

        Returns
        -------
        Data
            For `model` and `masks`.

        Raises
        ------
        InputError
            If it has a level, an arm, a pattern of treatment or a kind of loss that the first
            table lacked.
        """
        analysis = read_again(self._analysis, frame)
        for caution in analysis.cautions:
            warn(caution)
        return analysis.lowered.data

    def __repr__(self) -> str:
        return (
            f"<Prepared {self._analysis.reading.request.formula!r}, {self._analysis.method.label}>"
        )


def read_again(first: Analysis, frame: Any, warns: bool = True) -> Analysis:
    """Another table under the design of the `first`."""
    given = (own for own in first.reading.request.known_values if not callable(own))
    if any(np.shape(own)[:1] == (first.reading.n_given,) for own in given):
        raise InputError(
            "The known propensity or outcome is an array for the first table's rows. Put it in "
            "columns, and give their names, so that every table brings its own."
        )
    return Analysis.of(*building.read(first.design, frame, warns)).trained()


def formula_of(analysis: Analysis, plan: Plan, mask: np.ndarray) -> str:
    """What `fit` takes for that candidate."""
    position = 0
    if isinstance(plan.space, Listed):
        position = 1 + int(np.argmax((plan.space.listed == mask).all(1)))
    return candidates.formula_of(analysis.design, position, analysis.columns(mask))
