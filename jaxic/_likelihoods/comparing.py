"""Which families can share one ranking: each loss must be minus twice a whole log-density."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxic._base.errors import InputError
from jaxic._likelihoods.hazard import LifetimeModel
from jaxic._likelihoods.index_model import IndexModel
from jaxic._likelihoods.inference import lacks_mass_one
from jaxic._likelihoods.kinds import FamilyKind
from jaxic._likelihoods.support import Continuous


def check_comparable(kinds: Mapping[Any, FamilyKind], y: np.ndarray, trials: Any) -> None:
    """By label. `y` holds the outcomes, and `trials` those of each."""
    for label, kind in kinds.items():
        if reason := _unfit(kind, y, trials):
            raise InputError(f"The family {label!r} cannot be ranked against others: {reason}.")
    measures = {label: _measure(kind) if trials is None else "" for label, kind in kinds.items()}
    first = next(iter(measures))
    for label, measure in measures.items():
        if measure != measures[first]:
            raise InputError(
                f"The families {first!r} and {label!r} cannot share a ranking: one gives "
                f"{measures[first]}, and the other {measure}. List families of one kind."
            )


def _unfit(kind: FamilyKind, y: np.ndarray, trials: Any) -> str | None:
    family: IndexModel = kind.family
    if isinstance(family, LifetimeModel):
        return None
    if family.not_a_log_likelihood:
        return f"its loss is {family.not_a_log_likelihood}, and no log-density"
    if family.traits.extra_is_log_scale and not family.n_extra:
        return "its scale is not estimated in each candidate. Give it scale='estimate'"
    if not family.is_smooth and lacks_mass_one(family, y, trials):
        return (
            "its total probability is not seen to be one, so its loss may lack a constant. Include "
            "the normalising constants in log_f"
        )
    return None


def _measure(kind: FamilyKind) -> str:
    if isinstance(kind.family, LifetimeModel):
        return "densities"
    if not isinstance(support := kind.support, Continuous):
        return "probabilities"
    return "densities" + f" with point masses at {[*support.masses]}" * bool(support.masses)
