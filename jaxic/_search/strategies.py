"""Which sets of optional terms to try. A set is a boolean vector with one entry a term."""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxic._base.errors import InputError

MAX_EXHAUSTIVE = 2**22

# It yields sets to score and is sent their values, until it yields None. The best set scored wins.
Walk: TypeAlias = Generator[np.ndarray | None, Any, None]


class Space(NamedTuple):
    """Candidates that are the subsets of some optional terms."""

    names: list[str]
    always: np.ndarray  # (p,): the parameters in every candidate
    columns: np.ndarray  # (T, p): the parameters of each optional term
    needs: np.ndarray  # (T, T): whether a term needs another, which comes before it
    estimable: np.ndarray  # (T,): the largest set that is not collinear

    @property
    def n_terms(self) -> int:
        return len(self.columns)

    def masks(self, sets: np.ndarray) -> np.ndarray:
        """From (M, T) sets of terms to (M, p) masks of theta."""
        masks = np.tile(self.always, (len(sets), 1))
        for term, columns in enumerate(self.columns):
            masks[:, columns] |= sets[:, term, None]
        return masks


class Listed(NamedTuple):
    """Candidates that are given one by one, and scored all together."""

    names: list[str]
    sets: np.ndarray
    listed: np.ndarray  # (M, p)

    def masks(self, sets: np.ndarray) -> np.ndarray:
        return self.listed


class Plan(NamedTuple):
    """The candidates of a search, and the order in which it takes them."""

    space: Space | Listed
    search: str
    sets: np.ndarray | None  # every set of terms, unless the search finds them as it goes

    @property
    def batch(self) -> int:
        """The most candidates that are scored together."""
        return max(len(self.space.names), 1) if self.sets is None else len(self.sets)

    @property
    def expected(self) -> int:
        """About how many candidates are scored in all."""
        return self.batch**2 // 2 + 1 if self.sets is None else self.batch

    def steps(self) -> Walk:
        if self.sets is not None:
            yield self.sets
        elif isinstance(self.space, Space):
            yield from _walk(self.space, self.search)
        yield None


def plan_for(space: Space | Listed, search: str) -> Plan:
    """The plan of a named search. It needs no fit, so too large a search is refused at once."""
    if isinstance(space, Listed):
        return Plan(space, "exhaustive", space.sets)
    sets = all_sets(space) if search == "exhaustive" else None
    if search == "exhaustive" and sets is None:
        raise InputError(
            f"An exhaustive search of {space.n_terms} terms has more than the limit of "
            f"{MAX_EXHAUSTIVE:,} candidates. Use search='stepwise' or 'forward', or `keep` some "
            "terms."
        )
    return Plan(space, search, sets)


def all_sets(space: Space, limit: int = MAX_EXHAUSTIVE) -> np.ndarray | None:
    """Every set that respects marginality, or None if there are more than `limit`."""
    # Terms that need the same number of others cannot need each other, so they vary freely.
    if space.n_terms and 2 ** int(np.bincount(space.needs.sum(1)).max()) > limit:
        return None
    sets = np.zeros((1, space.n_terms), bool)
    for term, needs in enumerate(space.needs):
        allowed = sets[:, needs].all(1)
        if len(sets) + allowed.sum() > limit:
            return None
        grown = sets[allowed]
        grown[:, term] = True
        sets = np.concatenate([sets, grown])
    return sets


def _walk(space: Space, search: str) -> Walk:
    """Add or drop one term at a time, for as long as the best such step lowers the criterion."""
    current = space.estimable if search == "backward" else np.zeros(space.n_terms, bool)
    values = {current.tobytes(): (yield current[None])[0]}
    while True:
        can_add = ~current & ~(space.needs & ~current).any(1) & (search != "backward")
        can_drop = current & ~space.needs[current].any(0) & (search != "forward")
        steps = current ^ np.eye(space.n_terms, dtype=bool)[can_add | can_drop]
        fresh = steps[[step.tobytes() not in values for step in steps]]
        if len(fresh):
            values.update(zip((step.tobytes() for step in fresh), (yield fresh), strict=True))
        if not len(steps):
            return
        here = values[current.tobytes()]
        best = min(steps[::-1], key=lambda step: values[step.tobytes()])
        # From a failed fit, going backward goes on until something can be fitted.
        if not (values[best.tobytes()] < here or (search == "backward" and np.isinf(here))):
            return
        current = best
