"""The options that refer to arms by their labels, as the array interface takes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxic._base.choices import PROPENSITIES, TARGETS
from jaxic._base.errors import InputError, check_choice, listing
from jaxic._designs.reading.reading import Reading
from jaxic._runtime.precision import as_float
from jaxic._tables import columns
from jaxic._tables.arms import ArmLabels
from jaxic._weighting.classes import OnDesign, Propensity
from jaxic._weighting.known import KnownPropensity


def target_of(target: Any, arms: ArmLabels) -> Any:
    """The target as the array interface takes it."""
    if isinstance(target, Mapping):
        return np.array(_by_arm(target, arms, "target"))
    if not isinstance(target, str):
        raise InputError(f"target must be one of {listing(TARGETS)}, or {{arm label: d}}.")
    check_choice("target", target, TARGETS)
    if target not in ("ATT", "ATU"):
        return target
    treated = np.eye(len(arms.labels))[arms.needing_treated(f"The {target}")]
    return treated if target == "ATT" else 1 - treated


def by_arm_values(given: Any, reading: Reading, arms: ArmLabels, role: str) -> np.ndarray:
    """From a column, an array or a mapping by arm, for the rows that are kept."""

    def read(source: Any) -> np.ndarray:
        if isinstance(source, str):
            return columns.numbers(columns.column(reading.frame, source))
        values = as_float(source, role)
        return values[reading.kept.positions] if values.shape[:1] == (reading.n_given,) else values

    if not isinstance(given, Mapping):
        return read(given)
    return np.stack(np.broadcast_arrays(*map(read, _by_arm(given, arms, role))), axis=-1)


def _known_probabilities(given: Any, reading: Reading, arms: ArmLabels) -> Any:
    if callable(given):
        return given
    values = by_arm_values(given, reading, arms, "The known propensity")
    if isinstance(given, Mapping) or values.shape not in ((), (len(reading.frame),)):
        return values
    if len(arms.labels) != 2:
        raise InputError("With more than two arms, give KnownPropensity({arm label: column}).")
    treated = arms.needing_treated("A single known probability")
    return np.stack([1 - values, values] if treated else [values, 1 - values], axis=-1)


def _by_arm(mapping: Mapping[Any, Any], arms: ArmLabels, role: str) -> list[Any]:
    by_position = {arms.position(label): value for label, value in mapping.items()}
    absent = [label for h, label in enumerate(arms.labels) if h not in by_position]
    if absent:
        raise InputError(f"{role} must name every arm, but leaves out {listing(absent)}.")
    return [by_position[h] for h in range(len(arms.labels))]


def propensity_of(reading: Reading, arms: ArmLabels) -> tuple[Any, np.ndarray | None]:
    """The model, and each row's chances if those are known. A learner's are placeholders."""
    given, shape = reading.request.propensity, (len(reading.frame), len(arms.labels))
    if isinstance(given, KnownPropensity):
        known = _known_probabilities(given.probabilities, reading, arms)
        is_by_row = not callable(known) and known.ndim == 2
        return (KnownPropensity(None), known) if is_by_row else (KnownPropensity(known), None)
    if "propensity" in reading.request.learners:
        return KnownPropensity(None), np.full(shape, 1 / shape[1])
    if isinstance(given, Propensity):
        return given, None
    check_choice("propensity", given, (*PROPENSITIES, "normal"))
    return OnDesign(given), None


def target_in_words(target: Any, arms: ArmLabels | None) -> str:
    if isinstance(target, Mapping):
        return "d = " + ", ".join(f"{label}: {d:g}" for label, d in target.items())
    if target in ("ATT", "ATU") and arms is not None and arms.treated is not None:
        return f"{target}, treated {arms.column} = {arms.labels[arms.treated]}"
    return str(target)
