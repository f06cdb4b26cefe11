"""Rows laid where JAX need not copy them."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxic._base.memory import taken

ROWS = np.arange(12, dtype=np.int32).reshape(4, 3)


@pytest.mark.parametrize("places", [[3, 0, 0], [-4, -1], []])
def test_taken_rows_are_those_of_indexing(places):
    found = taken(ROWS, np.array(places, int))
    assert_array_equal(found, ROWS[places], strict=True)
    assert not places or found.ctypes.data % 64 == 0


@pytest.mark.parametrize("place", [4, -5])
def test_a_place_outside_the_rows_is_refused(place):
    with pytest.raises(IndexError):
        taken(ROWS, np.array([0, place]))
