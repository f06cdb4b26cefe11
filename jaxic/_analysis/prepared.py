"""An analysis as arrays, which can be applied to other tables."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxic._analysis import inputs
from jaxic._analysis.inputs import Tables
from jaxic._analysis.shared import Analysis
from jaxic._analysis.table_cells import TableCell, table_cell
from jaxic._base.errors import InputError, Tally, warn
from jaxic._data.data import Data
from jaxic._designs import candidates
from jaxic._runtime.precision import in_float64
from jaxic._search.strategies import Listed, Plan, plan_for
from jaxic._tables import columns


class Prepared:
    """An analysis that is ready to be scored, from `jaxic.prepare`.

    By default, `score` and the pure criteria use the options that it was prepared with.

    Attributes
    ----------
    model
        A `Model`. It holds no row of any table.
    data
        The first table's `Data`. What it holds beyond the fields of `Data` is private. With
        imputations it is a tuple of one for each, which `score` pools.
    names
        Those of the parameters. A baseline hazard has room for 20 steps on every table, and the
        estimate of a step with no events is minus infinity.
    """

    def __init__(self, tables: Tables, plan: Plan, frame: Any) -> None:
        self._analysis = analysis = next(iter(tables.values()))
        self._plan, self.model, self.data = plan, analysis.lowered.model, _data_of(tables)
        # A study may ask for a criterion that reads the table in another way.
        self._frame = columns.as_pandas(frame) if len(tables) == 1 else None
        self.names = tuple(analysis.names(lambda _, step: f"step {step + 1}"))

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
    def read(self, frame: Any) -> Data | tuple[Data, ...]:
        """Another table, coded as the first was.

        Any learners are fitted again, and a time to an event gets this table's own periods.

        Parameters
        ----------
        frame
            A table with the columns that the analysis uses, and any number of rows. If the first
            was imputed, it may be a stack or a list of imputations too.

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
        check_rereadable(self._analysis)
        return _data_of(inputs.trained(inputs.read_again(self._analysis.design, frame)))

    def _cell(self, generator: Any, methods: Any, for_risk: Any, **options: Any) -> TableCell:
        """One point of a study's grid. `simulate` asks for it."""
        first = self._analysis
        check_rereadable(first)
        if self._frame is None:
            raise InputError("A study has no imputation step. Prepare it from one complete table.")
        if self._plan.search not in ("auto", "exhaustive"):
            raise InputError("A study scores every candidate, so omit search=, or list candidates.")

        def again(**changes: Any) -> Analysis:
            coding = first.design.coding
            known = (coding.surv.scope.remembered if coding.surv else {}) | coding.scope.remembered
            with Tally.muted():
                request = dataclasses.replace(coding.request, **changes)
                return inputs.read_tables(request, self._frame, known)[None].trained()

        for_risk = for_risk._analysis if isinstance(for_risk, Prepared) else for_risk
        with Tally.muted():
            given = (first, self.masks, again, generator, methods)
            return table_cell(*given, for_risk=for_risk, **options)

    def __repr__(self) -> str:
        return (
            f"<Prepared {self._analysis.reading.request.formula!r}, {self._analysis.method.label}>"
        )


def _data_of(tables: Tables) -> Any:
    tally = Tally(len(tables))
    for label, analysis in tables.items():
        with tally.of(label):
            for caution in analysis.cautions:
                warn(caution)
    tally.report()
    each = tuple(own.lowered.data for own in tables.values())
    return each[0] if len(each) == 1 else each


def check_rereadable(first: Analysis) -> None:
    given = (own for own in first.reading.request.known_values if not callable(own))
    if any(np.shape(own)[:1] == (first.reading.n_given,) for own in given):
        raise InputError(
            "The known propensity or outcome is an array for the first table's rows. Put it in "
            "columns, and give their names, so that every table brings its own."
        )


def formula_of(analysis: Analysis, plan: Plan, mask: np.ndarray) -> str:
    """What `fit` takes for that candidate."""
    position = 0
    if isinstance(plan.space, Listed):
        position = 1 + int(np.argmax((plan.space.listed == mask).all(1)))
    return candidates.formula_of(analysis.design, position, analysis.columns(mask))
