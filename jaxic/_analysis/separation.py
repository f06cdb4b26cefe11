"""Naming what separates a nuisance model, and where overlap fails."""

from typing import Any

import jax
import numpy as np

from jaxic._base.errors import FitError, listing
from jaxic._base.status import Status
from jaxic._criteria.nuisance import Nuisance
from jaxic._data.units import Units
from jaxic._frames.sample import Sample
from jaxic._models.binding import BoundModel
from jaxic._search.preparation import separated_blocks
from jaxic._weighting.protocol import Report


def explained(
    sample: Sample, model: BoundModel, units: Units, nuisance: Nuisance, report: Report
) -> list[str]:
    """Raise where a separated model cannot be used. Returns a caution for each that can."""
    designs = {name: part.design for name, part in model.weighting.descriptions(units).items()}
    designs["outcome"] = units.outcome_z if model.outcome and model.outcome.is_regression else None
    statuses = {name: Status(int(status)) for name, status in nuisance.statuses.items()}
    cautions = []
    for name in separated_blocks(nuisance):
        cause = "" if designs[name] is None else _columns(sample, name, nuisance, designs[name])
        found = f"{_subject(sample, name)} is separated (predicted perfectly for some rows){cause}"
        if statuses[name] == Status.NO_OVERLAP:
            where = _unseen_arm(sample, report) if name == "propensity" else ""
            raise FitError(f"{found}, so overlap fails{where}: {Status.NO_OVERLAP.message}.")
        if name == "propensity" and statuses[name] and sample.request.propensity == "balance":
            raise FitError(f"{found}, so no weights balance the arms. Use propensity='logit'.")
        meaning = ""
        if name.startswith("propensity"):
            meaning = " Those rows lie outside the target population."
            meaning = meaning if sample.arms else " Other treatments there are extrapolated."
        cautions.append(f"{found}.{meaning} The limit of the fit is used.")
    if statuses.get("propensity") == Status.NO_OVERLAP:
        where = _unseen_arm(sample, report)
        raise FitError(
            f"With the known propensity, overlap fails{where}: {Status.NO_OVERLAP.message}."
        )
    return cautions


def _subject(sample: Sample, name: str) -> str:
    for step in sample.steps:
        if name in (step.block, step.numerator):
            start = "The" if name == step.block else "In the numerator, the"
            return f"{start} treatment {step.column!r}"
    return {
        "propensity": f"The treatment {sample.request.treatment!r}",
        "censoring": f"Whether {sample.response!r} is missing",
        "outcome": f"In the outcome model, {sample.response!r}",
    }.get(name, f"The dropout {sample.request.dropout!r}")


def _unseen_arm(sample: Sample, report: Report) -> str:
    assert sample.arms is not None
    chances = report.propensity[report.tilt > 1e-4 * report.tilt.max()]
    least = chances.min(0, initial=1)
    arms = [
        label for label, e in zip(sample.arms.labels, least, strict=True) if e <= least.min() + 1e-6
    ]
    return f" for arm{'s' * (len(arms) > 1)} {listing(arms)}"


def _columns(sample: Sample, name: str, nuisance: Nuisance, z: Any) -> str:
    """The columns that move a built-in model's linear index furthest."""
    coefficients = np.asarray(jax.tree.leaves(nuisance.blocks[name].params)[0])[:, : z.shape[1]]
    # A skewed income has a vast range, and must not outrank the indicator that is to blame.
    is_indicator = ((z == z.min(0)) | (z == z.max(0))).all(0)
    reach = np.abs(coefficients) * np.where(is_indicator, np.ptp(z, axis=0), 2 * z.std(0))
    blamed = (reach > max(5, reach.max() / 3)).any(0)
    names = [sample.block_names[name][j] for j in np.argsort(-reach.max(0)) if blamed[j]]
    where = ""
    if name == "outcome" and sample.arms:
        arm = np.argmax(np.abs(z @ coefficients.T).max(0))
        where = f" in arm {sample.arms.labels[arm]!r}"
    return where + (f" by {listing(names, 4)}" if names else "")
