"""Switching quicker paths off, to compare them with the general computation."""

import contextlib
import functools
from collections.abc import Iterator
from unittest import mock

from jaxic._criteria.derivatives import Derivatives
from jaxic._criteria.index import IndexDerivatives
from jaxic._engine.fitting import Solver
from jaxic._runtime.work import Work
from jaxic._search.job import Job

# These are no `Path`: the first two are parts of one, and the others serve them all.
_PATCHES = {
    "shared products": mock.patch(
        "jaxic._criteria.index.shared_product", lambda x, other, w: (x.T * w) @ other
    ),
    "low-rank step": mock.patch.object(IndexDerivatives, "step_without", Derivatives.step_without),
    "padding": mock.patch.object(Work, "padded", lambda self: None),
    "compiling ahead": mock.patch.object(Job, "compiles_ahead", False),
}


@contextlib.contextmanager
def without(*names: str) -> Iterator[None]:
    """Models bound in this context do not take those paths, and have programs of their own."""
    solver = functools.partial(Solver, without=tuple(map(str, names)))
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch("jaxic._models.binding.Solver", solver))
        for name in _PATCHES.keys() & names:
            stack.enter_context(_PATCHES[name])
        yield
