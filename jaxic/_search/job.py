"""A model and its data as the compiled programs take them: padded, unless the job is long."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxic._base.types import PyTree
from jaxic._criteria.candidate import Score, tables_pay
from jaxic._criteria.options import Method
from jaxic._models.binding import degree_in_y, has_quadratic_loss, n_coefficients
from jaxic._models.data import Units
from jaxic._models.likelihood import Family
from jaxic._models.model import Model
from jaxic._runtime import padding
from jaxic._runtime.trees import one_row
from jaxic._runtime.work import Effort, Sizes, Work

# A padded job takes the path of a large search, so that every search has the same programs.
_MANY = 2**20


@dataclasses.dataclass(frozen=True)
class Job:
    model: Model
    units: Units
    method: Method
    n_rows: int
    free: np.ndarray | None  # the entries of theta that are not padding, if any may be
    work: Work  # at the sizes that run

    @property
    def padded(self) -> bool:
        return self.units.present is not None

    @property
    def effort(self) -> Effort:
        return Effort.BRIEF if self.padded else self.work.effort

    @property
    def batch_effort(self) -> Effort:
        return Effort.BRIEF if self.padded else self.work.batch_effort

    def widened(self, masks: np.ndarray) -> np.ndarray:
        if self.free is None:
            return masks
        wide = np.zeros((*masks.shape[:-1], len(self.free)), bool)
        wide[..., self.free] = masks
        return wide

    def narrowed(self, theta: Any) -> Any:
        return theta if self.free is None or theta is None else theta[..., self.free]

    def narrowed_score(self, score: Score) -> Score:
        if self.free is None:
            return score
        cov = None if score.cov is None else score.cov[..., self.free, :]
        return score._replace(theta=self.narrowed(score.theta), cov=self.narrowed(cov))

    def data_rows(self, rows: PyTree) -> PyTree:
        """In NumPy, without the padding."""
        keep = np.copy if self.padded else np.asarray
        return jax.tree.map(lambda leaf: keep(np.asarray(leaf)[: self.n_rows]), rows)


def exact_job(model: Model, units: Units, method: Method, candidates: int, repeats: int = 1) -> Job:
    work = _work(model, units, method, candidates, repeats)
    return Job(model, jax.device_put(units), method, len(units.y), None, work)


def job_for(model: Model, units: Units, method: Method, candidates: int, repeats: int = 1) -> Job:
    """The job of fitting what candidates share and then scoring them, `repeats` times."""
    work = _work(model, units, method, candidates, repeats)
    shared = _work(model, units, method, candidates and _MANY, repeats)
    if (sizes := work._replace(tabulated=shared.tabulated).padded()) is None:
        return exact_job(model, units, method, candidates, repeats)
    n, free = len(units.y), None
    if not work.fixed_widths:
        free = np.arange(sizes.design) < units.x.shape[-1]
        free = np.append(free, np.ones(model.likelihood._n_free_extra, bool))
        model, units = _with_columns(model, units, sizes)
    present = np.arange(sizes.rows) < n
    units = padding.with_rows(units, sizes.rows)
    units = units._replace(weight=units.weight * present, present=padding.Present(present))
    if units.order is not None:
        units = units._replace(order=np.where(present, units.order, np.arange(sizes.rows)))
    return Job(model, jax.device_put(units), method, n, free, _work(model, units, method, _MANY, 1))


def is_tabulated(model: Model, units: Units, method: Method, candidates: int) -> bool:
    quadratic = model.optimizer is None and has_quadratic_loss(model.likelihood, one_row(units))
    return tables_pay(quadratic, n_coefficients(model, units), method, candidates)


def _work(model: Model, units: Units, method: Method, candidates: int, repeats: int) -> Work:
    def width(z: PyTree) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(z)) // len(units.y)

    parts = [model.propensity, model.censoring, model.outcome]
    built_in = isinstance(model.likelihood, Family) and all(
        part._is_regression for part in parts if part is not None
    )
    sizes = Sizes(
        len(units.y),
        n_coefficients(model, units),
        max(width(units.z), width(units.censoring_z)),
        width(units.outcome_z),
    )
    points = units.n_arms if method.doubly_robust else 1
    if method.doubly_robust and degree_in_y(model.likelihood, one_row(units)) > 2:
        points *= model.outcome.nodes
    tabulated = is_tabulated(model, units, method, candidates)
    return Work(
        sizes,
        units.n_arms,
        candidates,
        tabulated,
        points,
        repeats,
        not built_in,
    )


def _with_columns(model: Model, units: Units, sizes: Sizes) -> tuple[Model, Units]:
    """A regression's fitted values are unchanged by columns of zeros."""
    changes = {"x": padding.with_columns(units.x, sizes.design)}
    if getattr(units.z, "ndim", None) == 2:
        changes["z"] = padding.with_columns(units.z, sizes.weighting)
    if units.outcome_z is not None:
        changes["outcome_z"] = padding.with_columns(units.outcome_z, sizes.outcome)
    if units.censoring_z is not None:
        changes["censoring_z"] = padding.with_columns(units.censoring_z, sizes.weighting)
    for name, z in (("propensity", units.z), ("censoring", units.censoring_z)):
        if (part := getattr(model, name)) is not None:
            size = part.init.shape[1] + sizes.weighting - z.shape[1]
            wider = part._replace(init=padding.with_columns(part.init, size))
            model = model._replace(**{name: wider})
    return model, units._replace(**changes)
