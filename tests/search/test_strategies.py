"""Which sets of terms a search tries."""

import numpy as np

from jaxic._search import strategies


def test_going_backward_continues_past_failures():
    space = strategies.Space(
        list("abc"),
        np.ones(1, bool),
        np.eye(3, dtype=bool),
        np.zeros((3, 3), bool),
        np.ones(3, bool),
    )
    walk, scores, seen = strategies.plan_for(space, "backward").steps(), None, []
    while (sets := walk.send(scores)) is not None:
        seen += sets.sum(1).tolist()
        scores = np.where(sets.sum(1) > 1, np.inf, -1.0 * sets.sum(1))
    assert 1 in seen
