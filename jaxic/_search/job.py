"""A model and its data as the compiled programs take them: padded, unless the job is long."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from jaxic._base.method import Method
from jaxic._criteria import paths
from jaxic._criteria.candidate import Score
from jaxic._data.units import Room, Units
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.protocol import Degrees
from jaxic._models.binding import BoundModel
from jaxic._runtime import padding
from jaxic._runtime.device import FEW_NODES
from jaxic._runtime.functions import size_of
from jaxic._runtime.settings import usual_promotion
from jaxic._runtime.trees import one_row
from jaxic._runtime.work import Sizes, Work

T = TypeVar("T")

# A padded job takes the path of a large search, so that every search has the same programs.
_MANY = 2**20
_LARGE_DATA_BYTES = 2**27


@dataclasses.dataclass(frozen=True)
class Job:
    """One analysis, as its programs take it. Its methods add the padding, and remove it."""

    model: BoundModel
    units: Units
    method: Method
    n_rows: int  # of data, without the padding
    free: np.ndarray | None  # the entries of theta that are not padding, if any may be
    work: Work  # at the sizes that run
    constants: np.ndarray | None = None  # of a family that shares some, in place of the data's own

    @property
    def held(self) -> np.ndarray | None:
        """Those constants, or NaN, so that one program serves with them and without."""
        family = self.model.likelihood
        if not (isinstance(family, IndexModel) and family.traits.shares_extra):
            return None
        return np.full(len(family.extra.init), np.nan) if self.constants is None else self.constants

    @property
    def padded(self) -> bool:
        return self.units.present is not None

    @property
    def integrates_itself(self) -> bool:
        family = self.model.likelihood
        return isinstance(family, IndexModel) and family.traits.integrates_itself

    @property
    def rewrites(self) -> bool:
        """Whether the CPU rewriter takes its candidates.

        Most of its gain is in logarithms. So it gains nothing on a baseline's steps, whose rows
        take none, or on a sum over many nodes.
        """
        has_nodes = self.integrates_itself or self.work.points > self.work.arms * FEW_NODES
        by_steps = self.work.steps and not self.method.small_sample
        return self.work.is_long and not (self.padded or has_nodes or by_steps)

    @property
    def compiles_ahead(self) -> bool:
        """Whether its programs all compile at once. Large data cannot spare the memory for that."""
        return self.work.data_bytes < _LARGE_DATA_BYTES

    def widened(self, masks: np.ndarray) -> np.ndarray:
        """Masks over theta, with the padded columns held at zero."""
        if self.free is None:
            return masks
        wide = np.zeros((*masks.shape[:-1], len(self.free)), bool)
        wide[..., self.free] = masks
        return wide

    def narrowed(self, theta: T) -> T:
        """An array with theta along its last axis, without the padded columns."""
        return theta if self.free is None or theta is None else np.asarray(theta)[..., self.free]  # type: ignore[return-value]

    def narrowed_matrix(self, matrix: Any) -> Any:
        if self.free is None or matrix is None:
            return matrix
        return self.narrowed(np.asarray(matrix)[..., self.free, :])

    def narrowed_score(self, score: Score) -> Score:
        return score._replace(theta=self.narrowed(score.theta), cov=self.narrowed_matrix(score.cov))

    def data_rows(self, rows: T) -> T:
        """A tree of per-row arrays, in NumPy and without the padded rows."""
        keep = np.copy if self.padded else np.asarray
        return jax.tree.map(lambda leaf: keep(np.asarray(leaf)[: self.n_rows]), rows)


def exact_job(
    model: BoundModel, units: Units, method: Method, candidates: int, repeats: int = 1
) -> Job:
    """As `job_for`, but never padded."""
    work = _work(model, units, method, candidates, repeats)
    if isinstance(units.cluster, np.ndarray):
        units = units._replace(n_clusters=Room(units.cluster.max() + 1))
    return Job(model, jax.device_put(units), method, len(units.y), None, work)


def job_for(
    model: BoundModel, units: Units, method: Method, candidates: int, repeats: int = 1
) -> Job:
    """The job of fitting what candidates share and then scoring them, `repeats` times.

    It is padded to common sizes, unless that would waste more time than a compilation takes.
    """
    work = _work(model, units, method, candidates, repeats)
    shared = _work(model, units, method, candidates and _MANY, repeats)
    if (sizes := work._replace(tabulated=shared.tabulated).padded()) is None:
        return exact_job(model, units, method, candidates, repeats)
    n, free = len(units.y), None
    if not work.fixed_widths:
        free = model.likelihood.over_theta(np.arange(sizes.design) < units.x.shape[-1])
        weighting, units = model.weighting.widened(units, sizes.weighting)
        # Columns of zeros change no regression's fitted values.
        x, z = map(padding.with_columns, (units.x, units.outcome_z), (sizes.design, sizes.outcome))
        model, units = model._replace(weighting=weighting), units._replace(x=x, outcome_z=z)
    units = with_padded_rows(units, sizes.rows)
    return Job(model, jax.device_put(units), method, n, free, _work(model, units, method, _MANY, 1))


def with_padded_rows(units: Units, size: int) -> Units:
    present, units = np.arange(size) < len(units.y), padding.with_rows(units, size)
    order = None if units.order is None else np.where(present, units.order, np.arange(size))
    return units._replace(
        weight=units.weight * present, present=padding.Present(present), order=order
    )


def is_tabulated(model: BoundModel, units: Units, method: Method, candidates: int) -> bool:
    """Whether that many candidates will be scored from tables, as far as the likelihood shows."""
    quadratic = paths.may_take_one_step(model) and _degrees(model, units).in_theta <= 2
    return quadratic and paths.tables_pay(model, _n_parameters(model, units), method, candidates)


def _degrees(model: BoundModel, units: Units) -> Degrees:
    with usual_promotion():
        return model.likelihood.degrees(one_row(units))


def _n_parameters(model: BoundModel, units: Units) -> int:
    return len(model.likelihood.over_theta(np.ones(model.likelihood.n_masked(units), bool)))


def _work(model: BoundModel, units: Units, method: Method, candidates: int, repeats: int) -> Work:
    likelihood, outcome, n = model.likelihood, model.outcome, len(units.y)
    width = model.weighting.width(units)
    widens = all(part.ignores_zero_columns for part in (likelihood, outcome) if part is not None)
    of_outcome = units.outcome_z.shape[-1] if hasattr(units.outcome_z, "shape") else None
    columns = (
        size_of(units.z) // n if width is None else width,
        of_outcome if of_outcome and widens else size_of(units.outcome_z) // n,
    )
    points = units.n_arms if method.doubly_robust else 1
    if outcome is not None and _degrees(model, units).of_score_in_y > 2:
        points *= outcome.n_nodes(units)
    return Work(
        Sizes(n, likelihood.n_masked(units), *columns),
        units.n_arms,
        candidates,
        is_tabulated(model, units, method, candidates),
        points,
        repeats,
        width is None or not widens,
        n if method.leaves_one_out and units.cluster is not None else 0,
        getattr(likelihood, "indices", 1),
        getattr(likelihood, "n_steps", 0),
    )
