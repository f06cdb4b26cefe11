"""A fitted model's means, averaged over the target population, and their influence functions.

The averages are one more block of the stack, downstream of theta and the nuisance fits. Arrays of
them have the axes (subgroup, period, scenario, entry of the mean).
"""

from typing import Any

import numpy as np

from jaxic._analysis.scenarios import Scenarios
from jaxic._analysis.shared import Shared
from jaxic._base.errors import FitError, InputError
from jaxic._criteria.means import Means, means_at
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.inference import with_support


def has_mean(shared: Shared) -> bool:
    units = shared.units
    return shared.family.mean_function is not None or (units.y.ndim == 1 and units.trials is None)


def family_with_mean(shared: Shared) -> IndexModel:
    if not has_mean(shared):
        raise InputError("This outcome has no one mean to derive. Give Family(..., mean=).")
    family = shared.family
    return with_support(family, shared.units.y) if family.integrates_mean else family


def predicted(shared: Shared, family: IndexModel, theta: np.ndarray, x: np.ndarray) -> Means:
    coefficients, extra = family.split(theta)
    eta = x.reshape(-1, x.shape[-1]) @ np.atleast_2d(coefficients).T
    means = means_at(family, eta, np.concatenate([extra, shared.constants]))
    if not np.isfinite(means.value).all():
        if family.is_smooth:
            raise FitError("For some rows, the fitted model's mean leaves the outcome's range.")
        raise FitError("The family's mean could not be computed. Give Family(..., mean=).")
    means = means._replace(by_extra=means.by_extra[..., : len(extra)])
    return Means(*(part.reshape(*x.shape[:-1], *part.shape[1:]) for part in means))


def risks_so_far(hazards: np.ndarray) -> np.ndarray:
    return 1 - np.cumprod(1 - hazards, axis=1)


def averaged(
    values: np.ndarray, plan: Scenarios, member: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """`values` has one row for each pattern, and `groups` is an (N, G) indicator."""
    return np.tensordot(_pattern_shares(plan, member, groups), values, (0, 0))


def with_influence(
    shared: Shared, theta: np.ndarray, on_theta: np.ndarray, plan: Scenarios, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The means, or the risks so far if follow-up ends at an event, and each draw's influence."""
    weighting, cluster = shared.weighting, shared.units.cluster
    fitted = predicted(shared, family_with_mean(shared), theta, plan.x)
    by_coefficients = fitted.by_index[..., None] * plan.x[..., None, None, :]
    values = fitted.value
    slopes = np.concatenate([by_coefficients.reshape(*values.shape, -1), fitted.by_extra], axis=-1)
    if shared.sample.ends_at_event:
        relative = np.divide(slopes, 1 - values[..., None], 0 * slopes, where=values[..., None] < 1)
        values = risks_so_far(values)
        slopes = (1 - values[..., None]) * relative.cumsum(1)
    means, by_theta = (averaged(part, plan, weighting.member, groups) for part in (values, slopes))
    influence = np.tensordot(by_draw(shared, on_theta), by_theta, (1, -1))

    member, inside = weighting.member[plan.rows], groups[plan.rows]
    by_member = np.einsum(
        "ng,ng...->ng...", inside / (member @ inside), values[plan.pattern, None] - means
    )
    direct = np.einsum("n,n...->n...", member, by_member)
    influence += by_draw(shared, direct, None if cluster is None else cluster[plan.rows])
    for slope, on_block in weighting.population.values():
        influence += np.tensordot(
            by_draw(shared, on_block), np.tensordot(slope, by_member, (0, 0)), 1
        )
    return means, influence


def by_draw(shared: Shared, values: np.ndarray, cluster: Any = None) -> np.ndarray:
    """Rows of `values`, summed or scaled so that their squares add up to a variance."""
    units = shared.units
    if units.cluster is None:
        return values if units.copies is None else (values.T / np.sqrt(units.copies)).T
    sums = np.zeros((units.cluster.max() + 1, *values.shape[1:]))
    np.add.at(sums, units.cluster if cluster is None else cluster, values)
    return sums


def _pattern_shares(plan: Scenarios, member: np.ndarray, groups: np.ndarray) -> np.ndarray:
    shares = (groups * member[:, None])[plan.rows]
    if not isinstance(plan.pattern, slice):
        shares = np.stack(
            [np.bincount(plan.pattern, part, len(plan.x)) for part in shares.T], axis=1
        )
    return shares / shares.sum(0)
