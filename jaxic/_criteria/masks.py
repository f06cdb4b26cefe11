"""Masks as users give them, checked and flattened to cover all of theta."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxic._base.errors import InputError
from jaxic._base.protocols import Masks
from jaxic._data.units import Units
from jaxic._models.binding import BoundModel
from jaxic._runtime.precision import is_number_list
from jaxic._runtime.trees import is_traced


def flat_masks(model: BoundModel, units: Units, masks: Masks | None, *, batched: bool) -> Any:
    """A boolean array over theta, from a flat array or a pytree shaped like theta."""
    xp: Any = jnp if is_traced(masks) else np
    likelihood = model.likelihood
    p = likelihood.n_masked(units)
    whole = len(likelihood.over_theta(np.ones(p, bool)))
    flat = _flattened(likelihood.mask_template, masks, batched, xp)
    if flat.ndim != 1 + batched or flat.shape[-1] not in (p, whole) or not flat.size:
        wanted = f"masks must have shape (M, {p})" if batched else f"mask must have shape ({p},)"
        raise InputError(f"{wanted}, one entry for each parameter, not {flat.shape}.")
    if xp is np and flat.dtype != bool and not np.isin(flat, (0, 1)).all():
        raise InputError("A mask must hold true and false, or 1 and 0, not indices or weights.")
    flat = flat.astype(bool, copy=False)
    return flat if flat.shape[-1] == whole else likelihood.over_theta(flat)


def _flattened(init: Any, masks: Any, batched: bool, xp: Any) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(masks, is_leaf=is_number_list)
    try:
        if init is None or structure != jax.tree.structure(init):
            if batched and isinstance(masks, list | tuple):
                return xp.stack([_flattened(init, mask, False, xp) for mask in masks])
            return xp.asarray(masks)
        parts = []
        for leaf, like in zip(map(xp.asarray, leaves), jax.tree.leaves(init), strict=True):
            front = leaf.shape[:batched]
            if len(leaves) == 1 and leaf.shape[batched:] != like.shape:
                return leaf
            if leaf.shape[batched:] != like.shape:
                raise ValueError(f"a part has shape {leaf.shape}, and theta's has {like.shape}")
            parts.append(leaf.reshape(*front, -1))
        return xp.concatenate(parts, axis=-1)
    except (TypeError, ValueError) as error:
        raise InputError(f"A mask must be flat, or shaped like theta: {error}") from error
