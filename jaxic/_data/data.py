"""The arrays of one study as users give them, and their checks."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.types import PyTree
from jaxic._data.units import Units, require
from jaxic._engine import inputs
from jaxic._runtime.precision import as_float, as_floats
from jaxic._runtime.trees import Node, is_traced

# Beyond this and its reciprocal, products of derivatives can leave the range of float64.
_LARGEST_OUTCOME = 1e70


@dataclasses.dataclass(frozen=True, eq=False)
class Data(Node):
    """The arrays of one study: N units in H arms.

    It is a pytree, so a stack of data sets can be vmapped. With a `Density`, a row holds one dose
    or one period of a person, and has one design row.

    Parameters
    ----------
    y
        The outcome, (N,), or (N, k) for one with several parts.
    treatment
        Each unit's arm, from 0 to H - 1, (N,). With a `Density`, whatever that takes as `a`.
    x
        The design row that each unit would have in every arm, (N, H, p). With a `Density`, (N, p).
    z
        The confounders, (N, s). Your own models may take any pytree of arrays with a row for each
        unit. The built-in models add an intercept to it.
    weights
        Sampling weights, (N,).
    cluster
        Cluster labels, (N,).
    observed
        False where the outcome is missing, (N,). It needs a censoring model, or `id`.
    offset
        Added to a `Family`'s linear index, and passed by keyword to other functions, (N,).
    trials
        Passed by keyword to the likelihood and the outcome model, (N,).
    outcome_z
        What the outcome model sees in place of `z`. For `"regression"` it is the whole design, so
        it needs a column of ones: (N, r) for a fit in each arm, or (N, H, r), with the row that
        each unit would have in every arm, for one fit to them all.
    censoring_z
        What the censoring model sees in place of `z` and the arm. For a built-in model it is the
        whole design, so it needs a column of ones.
    frequency
        How many independent units each row stands for, (N,).
    id
        The person whom each row belongs to, (N,). A person's rows must be in time order.
    """

    y: Any
    treatment: Any
    x: Any
    z: PyTree = None
    _: dataclasses.KW_ONLY
    weights: Any = None
    cluster: Any = None
    observed: Any = None
    offset: Any = None
    trials: Any = None
    outcome_z: PyTree = None
    censoring_z: PyTree = None
    frequency: Any = None
    id: Any = None

    _traced: ClassVar[tuple[str, ...]] = (
        "y", "treatment", "x", "z", "weights", "cluster", "observed", "offset", "trials",
        "outcome_z", "censoring_z", "frequency", "id",
    )  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class ReadData(Data):
    """The `Data` of a table, with whatever else its design has for each row.

    The further fields are those of `Units`, and are not checked again.
    """

    for_weights: PyTree = None
    for_outcome: PyTree = None
    step: Any = None

    _traced = (*Data._traced, "for_weights", "for_outcome", "step")


def checked_units(data: Data) -> Units:
    if not isinstance(data, Data):
        raise InputError(f"data must be a jaxic.Data, not {type(data).__name__}.")
    y, x = as_float(data.y, "y"), as_float(data.x, "x")
    further = {name: getattr(data, name, None) for name in ReadData._traced[len(Data._traced) :]}
    is_empty = not (x.size or (x.ndim and len(x) and further["step"] is not None))
    if is_empty or not (x.ndim == 2 or (x.ndim == 3 and x.shape[1] > 1)):
        raise needs_arms(x.shape)
    n = len(x)
    blocks = {name: getattr(data, name) for name in ("z", "outcome_z", "censoring_z")}
    blocks = {name: as_floats(block, name) for name, block in blocks.items()}
    vectors = {
        name: None if (value := getattr(data, name)) is None else inputs.vector(value, name, n)
        for name in ("observed", "offset", "trials", "frequency")
    }
    inputs.check_rows(y, "y", n)
    if vectors["observed"] is not None:
        y = _filled(y, vectors["observed"], vectors["trials"])
    for name, block in {"y": y, "x": x, **blocks}.items():
        inputs.check_rows(block, name, n)
        inputs.check_finite(block, name)

    weight = inputs.sampling_weights(data.weights, n, vectors["frequency"])
    units = Units(y=y, arm=None, x=x, weight=weight, cluster=None, **blocks, **vectors, **further)
    units = _with_groups(_with_treatment(units, data.treatment), data)
    if units.observed is not None:
        valid = (units.observed == 0) | (units.observed == 1)
        units = require(units, valid, "observed must be true or false")
    if not is_traced((units.arm, units.weight, units.observed)):
        sizes = np.bincount(units.arm, units.observed_weight, units.n_arms)
        if not sizes.all():
            raise InputError(f"Arm {np.argmin(sizes)} has no units with an outcome and a weight.")
    return _with_usable_outcome(units)


def needs_arms(shape: tuple[Any, ...]) -> InputError:
    return InputError(
        f"x must have shape (N, H, p), a row for each of two or more arms, not {shape}. With a "
        "jaxic.Density, it has shape (N, p)."
    )


def _with_treatment(units: Units, treatment: Any) -> Units:
    n = len(units.x)
    if treatment is None:
        raise InputError("treatment must give each unit's arm, not None.")
    if units.x.ndim == 2:
        given = as_float(treatment, "treatment")
        inputs.check_rows(given, "treatment", n)
        inputs.check_finite(given, "treatment")
        return units._replace(x=units.x[:, None], arm=np.zeros(n, np.int32), given=given)
    treatment = inputs.vector(treatment, "treatment", n)
    units = units._replace(arm=treatment.astype(np.int32))
    return require(
        units,
        (treatment == units.arm) & (treatment >= 0) & (treatment < units.n_arms),
        f"treatment must hold arms 0 to {units.n_arms - 1}, to match the second axis of x",
    )


def _with_groups(units: Units, data: Data) -> Units:
    n, frequency = len(units.y), units.frequency
    cluster, person = inputs.clusters(data.cluster, n), inputs.clusters(data.id, n, "id")
    if frequency is not None:
        if person is not None:
            raise InputError("frequency counts rows, so it cannot be used with id. Use weights.")
        valid = (frequency >= 0) & (frequency == frequency.round())
        units = require(units, valid, "frequency must hold whole numbers of zero or more")
    if cluster is None and person is None:
        return units._replace(draw_frequency=frequency)
    # Repeated rows stay in their cluster, so there a frequency is only a weight.
    cluster = person if cluster is None else cluster
    order = (cluster if person is None else cluster * n + person).argsort(stable=True)
    units = units._replace(cluster=cluster, person=person, order=order)
    if person is None or data.cluster is None:
        return units
    xp: Any = jnp if is_traced((cluster, person)) else np
    by_person = xp.argsort(person)
    some_row = by_person[xp.searchsorted(xp.asarray(person)[by_person], person)]
    demand = "Each person must lie in one cluster"
    return require(units, xp.asarray(cluster)[some_row] == cluster, demand)


def _with_usable_outcome(units: Units) -> Units:
    y, trials = units.y, units.trials
    if trials is not None:
        whole = (y == y.round()) & (trials == trials.round()) if y.ndim == 1 else np.False_
        valid = whole & (y.ndim == 1 and (y >= 0) & (y <= trials)) & (trials > 0)
        return require(units, valid, "y must be a count no greater than its positive trials")
    size = abs(y).max()
    in_range = (size < _LARGEST_OUTCOME) & ((size > 1 / _LARGEST_OUTCOME) | (size == 0))
    if not (is_traced(size) or in_range):
        raise InputError(
            f"The outcome's largest size is {size:.0e}. Outside 1e-70 to 1e+70, products of "
            "derivatives leave the range of float64, so put it in other units."
        )
    return require(units, in_range, "")


def _filled(y: np.ndarray | jax.Array, observed: Any, trials: jax.Array | None) -> Any:
    """Missing outcomes get weight zero, but still need a value that the likelihood accepts."""
    xp: Any = jnp if is_traced((y, observed)) else np
    stand_in = xp.asarray(y)[xp.argmax(observed)] if trials is None else 0.0
    return xp.where(observed.reshape(-1, *[1] * (y.ndim - 1)) > 0, y, stand_in)
