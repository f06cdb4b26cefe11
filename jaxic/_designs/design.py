"""What an analysis asks of a study's design."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, unknown
from jaxic._base.protocols import Time, Times, Treatments
from jaxic._criteria.paper_matrices import Matrices
from jaxic._criteria.weighting import Weighting
from jaxic._data.data import Data
from jaxic._data.units import Units
from jaxic._designs.measures import Measure, periods_free, plain_measure
from jaxic._designs.nuisance import check_rows
from jaxic._designs.reading import Reading
from jaxic._engine import rank
from jaxic._formulas.algebra import INTERCEPT, lookup
from jaxic._formulas.matrices import Matrix, build
from jaxic._formulas.regressors import Regressors, read_regressors
from jaxic._formulas.table import Table
from jaxic._formulas.terms import uses, written
from jaxic._likelihoods.categorical import Ordinal
from jaxic._models.model import Model
from jaxic._tables import columns
from jaxic._tables.arms import ArmLabels
from jaxic._weighting.protocol import Report


class Weighted(NamedTuple):
    """A design's rows, and the weights that were fitted to them."""

    units: Units
    weighting: Weighting

    @property
    def frequency(self) -> np.ndarray:
        """How many units each row stands for."""
        given = self.units.frequency
        return np.ones(len(self.units.y)) if given is None else given

    @classmethod
    def of(
        cls, sampled: np.ndarray, ratios: np.ndarray, arm: Any = 0, n_arms: int = 1
    ) -> "Weighted":
        """Rows that hold nothing but their sampling weights, further `ratios` and arms."""
        n, absent = len(sampled), dict.fromkeys(Units._fields[:11])
        own = {"y": ratios, "arm": np.broadcast_to(arm, n), "x": np.zeros((n, n_arms, 0))}
        units = Units(**absent | own | {"weight": sampled})  # type: ignore[arg-type]
        report = Report(np.ones(n), np.zeros(n, bool), untruncated=ratios)
        return cls(units, Weighting(sampled * ratios, sampled, report, {}))


class Shown(NamedTuple):
    """The weights as users see them, which for most designs are those of the data's own rows."""

    weighted: Weighted
    index: pd.Index
    positions: np.ndarray  # by which to sort the rows into the data's order
    arms: tuple[Any, ...] | None  # the labels of `units.arm`


class Spells(NamedTuple):
    """Stretches of time at risk."""

    begin: np.ndarray
    end: np.ndarray
    events: np.ndarray  # at their ends, with a column for each cause
    weight: np.ndarray


class NuisanceModel(NamedTuple):
    """One model of the weights or of the outcome, as messages speak of it."""

    block: str  # its name in the stack
    subject: str  # what it predicts, as the start of a sentence
    matrix: Matrix | None  # its columns, if it is a built-in regression
    if_separated: str = ""  # what a perfect prediction means for the result
    part: tuple[int, int] | None = None  # in a block of several models, its place and their width
    rows: np.ndarray | None = None  # those that it is fitted to, unless it is all


class Learned(NamedTuple):
    """What cross-fitting gave."""

    model: Model  # with predictions in place of its learners
    losses: pd.DataFrame  # of each learner, out of fold
    cautions: list[str]


class Scenarios(NamedTuple):
    """The population under each arm, dose or regime that is to be reported."""

    labels: tuple[Any, ...]
    reference: int  # by default
    members: np.ndarray  # the rows that each stand for a member of the population
    patterns: np.ndarray  # members with the same code have the same design rows
    x_of: Callable[[np.ndarray], np.ndarray]  # from rows to (rows, periods, scenarios, p)
    n_periods: int = 1
    axis: str | None = None  # what the labels measure, if they lie on a scale as doses do

    def position(self, label: Any) -> int:
        if np.ndim(label) or label not in self.labels:
            raise unknown("reference", label, self.labels)
        return self.labels.index(label)


class Design(abc.ABC):
    """A table, read as one kind of study.

    A subclass reads and checks the table as it is made, and sets the attributes below. Everything
    that an analysis reports about the rows, it then asks of the design.

    Attributes:
        model: The array interface's model. A learner's part is a placeholder.
        data: Its data.
        source: For each row of `data`, the row of `frame` that it is made from, unless they match.
        regressors: The formula's columns.
        factor: A small matrix whose columns are collinear wherever those of the scored rows are.
        frame: The rows used, under their own index.
        nuisance_models: Each model of the weights or of the outcome.
        required: The terms that every candidate must keep, since they still confound.
        cautions: What is worth a warning, once the fit has succeeded.
        explains_disagreement: Whether a caution says why the IPW and DR estimates will differ.
        own_methods: The names of the methods in use that go beyond the paper.
        time: The name of the clock that results run along, if there is one.
    """

    model: Model
    data: Data
    regressors: Regressors
    factor: np.ndarray
    explains_disagreement = False
    own_methods: tuple[str, ...] = ()
    time: str | None = None
    source: np.ndarray | None = None

    def __init__(self, reading: Reading) -> None:
        self.request, self.frame, self.response = reading.request, reading.frame, reading.response
        self.n_dropped, self.positions = reading.kept.n_dropped, reading.kept.positions
        self.nuisance_models: list[NuisanceModel] = []
        self.required: tuple[Term, ...] = ()
        self.cautions = list(reading.kept.cautions)

    def caution(self, *found: str | None) -> None:
        self.cautions += filter(None, found)

    def read_formula(
        self, reading: Reading, table: Table, rows: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Set `regressors` and `factor`. Returns x, with each row's own treatment.

        `table` is made from those `rows` of the reading.
        """
        sides, observed = reading.parsed.right_sides, reading.observed[rows]
        if isinstance(self.response.family, Ordinal):
            sides = [_with_the_first_threshold(side, table) for side in sides]
        self.regressors, x = read_regressors(sides, table, self.set_columns, observed)
        remedy = "Use fewer terms, or merge the levels of factors."
        check_rows(x.shape[1], reading.frequency[rows] @ observed, "the formula", remedy)
        self.factor = rank.triangle(x, observed)
        return x

    @property
    def set_columns(self) -> tuple[str, ...]:
        """The columns whose values a scenario sets."""
        return self.request.treatments

    def column(self, name: Any) -> pd.Series:
        """A column of the user's table, with a value for each row of `data`."""
        series = columns.column(self.frame, name)
        return series if self.source is None else series.iloc[self.source]

    def learned(self, units: Units, limits: tuple[float, float] | None) -> Learned | None:
        """Cross-fit any learners that `model` has placeholders for. `limits` bound a mean."""
        return None

    # Candidates

    def is_kept_by_default(self, term: Term) -> bool:
        """The intercept and the treatment's main effect. Its powers and summaries are choices."""
        read = uses([term], self.regressors.dtypes)
        if len(read) != 1 or read[0].column not in self.regressors.treatments:
            return not read
        return read[0].as_factor or term == lookup(read[0].column)

    def formula_of(self, terms: list[Term]) -> str:
        """The formula that `fit` takes for a candidate."""
        return f"{self.response.name} ~ {written(terms)}"

    # Results

    def index_labels(self, count: int) -> Sequence[Any]:
        """Of a family's several linear indices. None adds nothing to its parameters' names."""
        return self.response.labels[1:] if self.response.labels else range(count)

    def coefficient_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """`Fit.to_frame`, as the summary shows it."""
        return table

    def residuals(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Both have the shape (rows, entries). Without a plain mean, the outcome itself."""
        if self.response.categories is not None:
            y = y == np.arange(means.shape[1])
        return y - means if y.shape == means.shape else y

    @abc.abstractmethod
    def scenarios(self, mask: np.ndarray, at: Treatments) -> Scenarios:
        """The design rows under each treatment of `at`. They need be right only within `mask`."""

    def measure(self) -> Measure:
        """What `effects` reports, from the model's means."""
        return plain_measure(self.response, self.data.offset is not None)

    def risks(self, times: Times) -> Measure:
        """What `survival` reports: the risk of each event by each of `times`."""
        raise InputError(
            "survival() needs an event that ends follow-up: Surv(time, event), or long data and "
            "family='binomial', with an outcome that is 1 only on the last row of a person who has "
            "the event."
        )

    def time_free(self, until: Time) -> Measure:
        """What `restricted_mean` reports."""
        return periods_free(self.risks(None), until)

    def plotted_times(self) -> np.ndarray | None:
        """Where to evaluate a curve that is smooth, and no step function of the periods."""
        return None

    def spells(self, weighted: Weighted, at: Treatments) -> dict[Any, Spells] | None:
        """Those of the people who follow each scenario, if the data have exact times."""
        return None

    @abc.abstractmethod
    def predictors(self, new: pd.DataFrame, mask: np.ndarray) -> np.ndarray:
        """x for new rows of the formula's columns, (rows, arms, p)."""

    def assigned_arms(self) -> ArmLabels:
        """The arms, if each row has one propensity for each."""
        raise InputError(
            "A dose or a history has no one propensity. See weights, diagnostics() and "
            "plot_weights()."
        )

    @property
    def arm_labels(self) -> tuple[Any, ...] | None:
        """Those of the arms that x has a row for, unless it has only the row's own treatment."""
        return None

    @property
    def is_dose(self) -> bool:
        return False

    def check_subgroups(self, name: str, codes: np.ndarray) -> None:  # noqa: B027
        """Raise unless the column `name`, with these codes, can split the population."""

    def matrices(self, whole: Matrices) -> Matrices:
        """The paper's matrices, without any parameter that only fills out a model."""
        return whole

    # Diagnostics

    def shown(self, weighted: Weighted) -> Shown:
        return Shown(weighted, self.frame.index, self.positions, self.arm_labels)

    def weights_by_period(self, weighted: Weighted) -> dict[Any, np.ndarray]:
        if (ratios := weighted.weighting.report.untruncated) is None:
            raise InputError("plot_weights() is for a dose or a history. Use plot_overlap().")
        return {label: ratios[rows] for label, rows in self.strata()}

    def strata(self) -> Iterator[tuple[Any, np.ndarray]]:
        """The label and the rows of each period, within which weights are comparable."""
        yield "all", np.arange(len(self.frame))

    @abc.abstractmethod
    def balance(self, weighted: Weighted) -> pd.DataFrame:
        """How alike the confounders are across treatments, before and after weighting."""

    def period_table(self, weighted: Weighted) -> pd.DataFrame | None:
        """The weights in each period, if they are products of ratios."""
        return None

    @abc.abstractmethod
    def concerns(
        self, weighted: Weighted, mask: np.ndarray, residuals: Callable[[], np.ndarray]
    ) -> list[str | None]:
        """Warnings about the weights, and about the candidate `mask` under them.

        `residuals` gives its outcomes less their fitted means, (rows, entries).
        """

    def where_overlap_fails(self, weighted: Weighted) -> str:
        """Words that follow "overlap fails"."""
        return ""

    def why_infinite(self, limits: tuple[float, float]) -> str | None:
        """Why the data give an infinite estimate, if that is plain. `limits` bound a mean."""
        return None

    def why_resamples_fail(self) -> str:
        """A sentence on what makes overlap fail in resamples, if anything stands out."""
        return ""

    # The summary

    @property
    def target(self) -> str:
        return str(self.request.target)

    @abc.abstractmethod
    def weight_facts(self, weighted: Weighted) -> list[str]:
        """Phrases that say how the weights were made, after the kind of propensity model."""

    def facts(self) -> list[tuple[str, str]]:
        """Further lines of the summary: what was read from the table."""
        return []


def _with_the_first_threshold(terms: list[Term], table: Table) -> list[Term]:
    """An ordinal model's first threshold is minus its intercept, so a formula cannot drop that."""
    if INTERCEPT in terms:
        return terms
    x = build(terms, table, "the formula").values
    return terms if rank.spans_a_constant(x) else [INTERCEPT, *terms]
