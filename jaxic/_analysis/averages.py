"""A fitted model's means, averaged over the target population, and their influence functions.

The averages are one more block of the stack, downstream of theta and the nuisance fits.
"""

import numpy as np

from jaxic._analysis.shared import Shared
from jaxic._base.errors import FitError
from jaxic._criteria.means import Means, means_at


def predicted(shared: Shared, theta: np.ndarray, x: np.ndarray) -> Means:
    p = x.shape[-1]
    extra = np.concatenate([theta[p:], shared.constants])
    means = means_at(shared.model.likelihood, x @ theta[:p], extra)
    if not np.isfinite(means.value).all():
        raise FitError("The family's mean could not be computed. Give Family(..., mean=).")
    return means._replace(by_extra=means.by_extra[..., : len(theta) - p])


def with_influence(
    shared: Shared, theta: np.ndarray, on_theta: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (G, H) means within the (N, G) indicator `groups`, and each draw's influence on them."""
    x, weighting = shared.units.x, shared.weighting
    fitted = predicted(shared, theta, x)
    groups = groups / (weighting.member @ groups)
    share = groups * weighting.member[:, None]
    means = share.T @ fitted.value
    slopes = np.concatenate([fitted.by_index[..., None] * x, fitted.by_extra], axis=-1)
    by_member = groups[:, :, None] * (fitted.value[:, None] - means)
    influence = weighting.member[:, None, None] * by_member
    influence += np.tensordot(on_theta, np.tensordot(share, slopes, (0, 0)), (1, 2))
    if weighting.member_slope is not None:
        by_propensity = np.tensordot(weighting.member_slope, by_member, (0, 0))
        influence += np.tensordot(weighting.on_propensity, by_propensity, 1)
    return means, by_draw(influence, shared.units.cluster)


def by_draw(values: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
    if cluster is None:
        return values
    sums = np.zeros((cluster.max() + 1, *values.shape[1:]))
    np.add.at(sums, cluster, values)
    return sums
