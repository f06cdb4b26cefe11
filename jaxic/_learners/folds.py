"""Splitting rows into folds, and predicting each fold from the others."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._base.errors import FitError, InputError, check_count
from jaxic._base.optional import require
from jaxic._base.protocols import Learner, Splitter
from jaxic._learners.estimators import (
    PURPOSE,
    Training,
    gives_chances,
    predictions,
    seeded,
    shuffles,
    takes_groups,
)


class Split(NamedTuple):
    train: np.ndarray  # a flag for each row
    held: np.ndarray
    seed: int  # of the learners


class CrossFitting(NamedTuple):
    """Every row is held out at least once. Its predictions from those splits are averaged."""

    splits: list[Split]
    weights: np.ndarray | None
    groups: np.ndarray | None

    def predicted(
        self,
        learner: Learner,
        features: pd.DataFrame,
        y: np.ndarray,
        rows: np.ndarray,
        wanted: Any = True,
    ) -> np.ndarray:
        """(N, classes) or (N, 1), from copies trained on `rows`. Rows not `wanted` get zeros."""
        is_classifier, classes = gives_chances(learner), np.unique(y[rows])
        total, times = np.zeros((len(y), len(classes) if is_classifier else 1)), np.zeros(len(y))
        for split in self.splits:
            train, held = rows & split.train, split.held & wanted
            if is_classifier and len(np.unique(y[train])) < max(2, len(classes)):
                raise FitError(
                    "In some arm, a fold's training rows all have one outcome, so no classifier "
                    "can be fitted. Use more folds, or the built-in model."
                )
            if held.any():
                given = (
                    None if part is None else part[train] for part in (self.weights, self.groups)
                )
                training = Training(features[train], y[train], *given)
                found = predictions(learner, training, features[held], split.seed)
                total[held] += found.reshape(held.sum(), -1)
                times += held
        return total / np.maximum(times, 1)[:, None]


def read_splits(
    folds: Any, strata: np.ndarray, groups: np.ndarray | None, repeats: int, seed: int
) -> list[Split]:
    """`folds` is a count, a splitter, or a series with each row's fold. `groups` are kept whole."""
    seeds = [seed, *np.random.SeedSequence(seed).generate_state(repeats - 1) // 2]
    if isinstance(folds, pd.Series):
        codes = pd.factorize(folds)[0]
        if not 2 <= codes.max() + 1 <= len(codes) // 2:
            raise InputError(
                f"The folds {folds.name!r} must take two or more values, each in several rows."
            )
        splitter = require("sklearn.model_selection", PURPOSE).PredefinedSplit(codes)
    elif hasattr(folds, "split") and not isinstance(folds, type):
        splitter = folds
    else:
        check_count("Unless it is a splitter or a column's name, folds", folds, 2)
        selection = require("sklearn.model_selection", PURPOSE)
        kind = selection.StratifiedKFold if groups is None else selection.StratifiedGroupKFold
        splitter = kind(folds, shuffle=True)
    if repeats > 1 and not shuffles(splitter):
        raise InputError("These folds are the same every time, so repeats= would change nothing.")
    splits = []
    for k, own in enumerate(map(int, seeds)):
        each = seeded(splitter, own)
        if k:  # the splitter's own seed serves the first repeat
            each.random_state = own
        splits += [Split(train, held, own) for train, held in _flags(each, strata, groups)]
    _check(splits, groups)
    return splits


def _flags(
    splitter: Splitter, strata: np.ndarray, groups: np.ndarray | None
) -> list[list[np.ndarray]]:
    if groups is None and "Group" in type(splitter).__name__:
        raise InputError(f"{type(splitter).__name__} needs groups. Name their column in cluster=.")
    rows = np.arange(len(strata))
    pairs = list(splitter.split(rows[:, None], strata, groups if takes_groups(splitter) else None))
    if any(np.max(part, initial=0) >= len(rows) for pair in pairs for part in pair):
        raise InputError(
            f"The folds name rows beyond the {len(rows):,} that are used. Put them in a column, "
            "and pass its name."
        )
    return [[np.isin(rows, part) for part in pair] for pair in pairs]


def _check(splits: Sequence[Split], groups: np.ndarray | None) -> None:
    if missed := int((~np.any([split.held for split in splits], axis=0)).sum()):
        raise InputError(
            f"The folds never hold out {missed:,} rows, which then have no prediction. Use a "
            "splitter that partitions the rows, as KFold does."
        )
    for split in splits:
        if (split.train & split.held).any():
            raise InputError("The folds train on rows that they also hold out.")
        if groups is not None and np.isin(groups[split.held], groups[split.train]).any():
            raise InputError(
                "The folds split a cluster. Keep each cluster in one fold, as GroupKFold does."
            )
