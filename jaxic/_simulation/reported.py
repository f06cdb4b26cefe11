"""Matching true effects to the rows that a study reports."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxic._base.errors import InputError, listing

FIGURES = ("estimate", "std_error", "lower", "upper")
_KEYS = {
    1: ("quantity",),
    3: ("time", "quantity", "arm"),
    4: ("subgroup", "time", "quantity", "arm"),
}


def true_effects(truth: Any, rows: Any) -> np.ndarray:
    """For each of the frame's `rows`, or NaN. A longer key overrides a shorter one."""
    truth = {} if truth is None else truth
    if not isinstance(truth, Mapping):
        raise InputError(
            "truth must map each quantity, or each (time, quantity, arm), to its value, or be a "
            "function of the settings that gives such a mapping."
        )
    found, records = np.full(len(rows), np.nan), rows.to_dict("records")
    keys = {key if isinstance(key, tuple) else (key,): value for key, value in truth.items()}
    for key in sorted(keys, key=len):
        names = _KEYS.get(len(key), ())
        labels = [tuple(_label(own.get(name)) for name in names) for own in records]
        own = [k for k, label in enumerate(labels) if label == key]
        if not own or len({records[k]["report"] for k in own}) > 1:
            known = dict.fromkeys(tuple(_label(r.get(name)) for name in _KEYS[3]) for r in records)
            raise InputError(
                f"truth has {key[0] if len(key) == 1 else key!r}, which names "
                f"{'rows of several reports' if own else 'no row'}. The rows are {listing(known)}."
            )
        found[own] = keys[key]
    return found


def _label(value: Any) -> Any:
    return None if isinstance(value, float) and np.isnan(value) else value
