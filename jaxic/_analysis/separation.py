"""Naming what separates a nuisance model, and where overlap fails."""

import jax
import numpy as np

from jaxic._base.errors import FitError, listing
from jaxic._base.status import Status
from jaxic._criteria.nuisance import Nuisance
from jaxic._designs.design import Lowered, Sample
from jaxic._designs.weights.ratio_models import NuisanceModel
from jaxic._designs.weights.tables import Weighted
from jaxic._search.preparation import separated_blocks


def explained(
    sample: Sample, lowered: Lowered, nuisance: Nuisance, weighted: Weighted
) -> list[str]:
    """Raise where a separated model cannot be used. Returns a caution for each that can."""
    statuses = {name: Status(int(status)) for name, status in nuisance.statuses.items()}
    cautions = []
    for name in separated_blocks(nuisance):
        # Of several models in one block, the one that has run furthest is to blame.
        models = [model for model in lowered.nuisance_models if model.block == name]
        model = max(models, key=lambda each: _reach(each, nuisance).max(initial=0))
        found = (
            f"{model.subject} is separated (predicted perfectly for some "
            f"rows){_cause(sample, lowered, model, nuisance)}"
        )
        if statuses[name] == Status.NO_OVERLAP:
            where = _where(sample, weighted) if name == "propensity" else ""
            raise FitError(f"{found}, so overlap fails{where}: {Status.NO_OVERLAP.message}.")
        if (
            name == "propensity"
            and statuses[name]
            and sample.reading.request.propensity == "balance"
        ):
            raise FitError(f"{found}, so no weights balance the arms. Use propensity='logit'.")
        cautions.append(f"{found}.{model.if_separated} The limit of the fit is used.")
    if statuses.get("propensity") == Status.NO_OVERLAP:
        where = _where(sample, weighted)
        raise FitError(
            f"With the known propensity, overlap fails{where}: {Status.NO_OVERLAP.message}."
        )
    return cautions


def _where(sample: Sample, weighted: Weighted) -> str:
    """Words that follow "overlap fails"."""
    if (given := sample.exposed.arms) is None:
        return ""
    report = weighted.weighting.report
    least = report.propensity[report.tilt > 1e-4 * report.tilt.max()].min(0, initial=1)
    arms = [a for a, e in zip(given.labels, least, strict=True) if e <= least.min() + 1e-6]
    return f" for arm{'s' * (len(arms) > 1)} {listing(arms)}"


def _coefficients(model: NuisanceModel, nuisance: Nuisance, width: int) -> np.ndarray:
    """Of a built-in regression, with a row for each class or arm."""
    found = np.asarray(jax.tree.leaves(nuisance.blocks[model.block].params)[0])
    if model.part is not None:
        place, padded = model.part
        found = found[place, : found.shape[1] // padded * padded].reshape(-1, padded)
    return found[:, :width]


def _reach(model: NuisanceModel, nuisance: Nuisance) -> np.ndarray:
    """How far each column moves the linear index."""
    if model.matrix is None:
        return np.zeros(0)
    z = model.matrix.values
    # A skewed income has a vast range, and must not outrank the indicator that is to blame.
    is_indicator = ((z == z.min(0)) | (z == z.max(0))).all(0)
    sizes = np.abs(_coefficients(model, nuisance, z.shape[1])).max(0)
    return sizes * np.where(is_indicator, np.ptp(z, axis=0), 2 * z.std(0))


def _cause(sample: Sample, lowered: Lowered, model: NuisanceModel, nuisance: Nuisance) -> str:
    if model.matrix is None:
        return ""
    reach, z, where = _reach(model, nuisance), model.matrix.values, ""
    names = [
        model.matrix.names[j] for j in np.argsort(-reach) if reach[j] > max(5, reach.max() / 3)
    ]
    if model.block == "outcome" and sample.exposed.arms and np.ndim(lowered.data.outcome_z) == 2:
        arm = np.argmax(np.abs(z @ _coefficients(model, nuisance, z.shape[1]).T).max(0))
        where = f" in arm {sample.exposed.arms.labels[arm]!r}"
    return where + (f" by {listing(names, 4)}" if names else "")
