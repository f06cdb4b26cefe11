"""A design: an outcome, an exposure and an estimator, and what each of those parts answers.

A part is a frozen record of what it inferred from the first table. It keeps no row of that table,
and so it can lower any other to arrays.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.method import Method
from jaxic._base.protocols import Times, Treatments
from jaxic._data.data import ReadData
from jaxic._data.units import Units
from jaxic._designs.measures import Measure
from jaxic._designs.reading.reading import Coding, Reading
from jaxic._designs.request import Request
from jaxic._designs.weights.ratio_models import NuisanceModel, Ratio
from jaxic._designs.weights.tables import Shown, Weighted
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.regressors import Regressors
from jaxic._models.model import ReadModel
from jaxic._tables.arms import ArmLabels

Quantity = Literal[
    "effects", "survival", "restricted_mean"
]  # named as the methods that report them


class OutcomePart(Protocol):
    """It gives the rows and their response, and says what a mean is called."""

    own_method: ClassVar[str | None]  # its name, if it goes beyond the paper

    @staticmethod
    def suits(request: Request) -> bool: ...

    @classmethod
    def infer(
        cls, request: Request, frame: pd.DataFrame, caller: Mapping[str, Any]
    ) -> tuple[Self, Reading]:
        """`caller` holds the variables that a formula may read."""

    def read(self, coding: Coding, frame: pd.DataFrame) -> Reading: ...

    def absorbed(self, reading: Reading, side: list[Term]) -> list[Term]:
        """The terms that its likelihood holds already, in place of columns of that formula."""

    def measure(self, reading: Reading, quantity: Quantity, times: Times) -> Measure: ...

    def facts(self, reading: Reading) -> list[tuple[str, str]]:
        """Lines of the summary: what was read from the table."""


class ExposurePart(Protocol):
    """It gives the decisions that make the weight, and the scenarios to report."""

    own_method: ClassVar[str | None]

    @staticmethod
    def suits(reading: Reading) -> bool: ...

    @classmethod
    def infer(cls, reading: Reading) -> Self: ...

    def lower(self, reading: Reading) -> "Exposed": ...

    def scenarios(self, sample: "Sample", columns: np.ndarray, at: Treatments) -> "Scenarios":
        """Those of `at`. Their design rows need be right only in the marked `columns`."""

    def shown(self, sample: "Sample", weighted: Weighted) -> Shown:
        """The fitted weights, as diagnostics show them."""


class EstimatorPart(Protocol):
    """It gives the stack, and the rows that are scored."""

    @staticmethod
    def suits(exposed: "Exposed", method: Method) -> bool: ...

    @classmethod
    def infer(cls, reading: Reading) -> Self: ...

    def lower(self, sample: "Sample") -> "Lowered":
        """Quickly. Whatever must be fitted outside the criteria has a placeholder."""

    def trained(self, sample: "Sample", lowered: "Lowered", units: Units) -> "Lowered":
        """With those fits. `units` are the checked data."""


@dataclasses.dataclass(frozen=True)
class Design:
    coding: Coding
    outcome: OutcomePart
    exposure: ExposurePart
    estimator: EstimatorPart
    method: Method
    regressors: Regressors  # the formula's columns
    absorbed: tuple[Term, ...]
    required: tuple[Term, ...]  # in every candidate, since they still confound


class Followed(NamedTuple):
    """An entry for each row and each regime that its person has followed up to and including it."""

    labels: tuple[Any, ...]  # of the regimes
    row: np.ndarray
    regime: np.ndarray
    is_fixed: np.ndarray  # whether the regime made that row's decision
    history: np.ndarray  # a code for the person under the regime
    wanted: Callable[[int], np.ndarray]  # the arm that a regime gives each row, or NaN


class Exposed(NamedTuple):
    """One table's treatments, as the array interface takes them."""

    options: dict[str, Any]  # keywords of `Model`
    arrays: dict[str, Any]  # and of `Data`
    nuisance_models: list[NuisanceModel]
    decided_on: Reading  # the rows of the treatment's model
    confounders: Matrix  # of the first treatment, on those rows
    ratios: tuple[Ratio, ...] = ()
    arms: ArmLabels | None = None  # if each person has a propensity for each
    followed: Followed | None = None
    features: pd.DataFrame | None = None  # what learners are given


class Sample(NamedTuple):
    """One table under a design."""

    design: Design
    reading: Reading
    exposed: Exposed
    regressors: Regressors  # with this table's rows as the fitted ones
    x: np.ndarray  # (rows, p), or (rows, arms, p) for arms at one time. Regimes have `followed`'s


class Lowered(NamedTuple):
    """A sample as the criteria take it."""

    model: ReadModel
    data: ReadData
    factor: np.ndarray  # a small matrix, collinear wherever the scored rows' columns are
    members: np.ndarray  # the row of the data that stands for each member of the population
    nuisance_models: list[NuisanceModel]
    source: np.ndarray | None = None  # the reading's row for each of the data's, unless they match
    cautions: tuple[str, ...] = ()
    facts: tuple[tuple[str, str], ...] = ()
    losses: pd.DataFrame | None = None  # of each learner, out of fold
    weighted: Weighted | None = None  # the weights, if they were fitted outside the criteria
    variance: float = 1.0  # that doubly robust totals have been divided by


class Scenarios(NamedTuple):
    """The population under each arm, dose or regime that is to be reported."""

    labels: tuple[Any, ...]
    reference: int  # by default
    patterns: np.ndarray  # members with the same code have the same design rows
    # From some members, and a number of periods, to (periods, members, scenarios, p).
    x_of: Callable[[np.ndarray, int], np.ndarray]
    axis: str | None = None  # what the labels measure, if they lie on a scale as doses do
    # Where there are periods: the rows that keep to each scenario, and their places in the weights.
    followers: Callable[[], dict[Any, tuple[np.ndarray, np.ndarray]]] | None = None
