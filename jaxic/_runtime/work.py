"""One estimate of a job's work, which chooses its padding and whether to rewrite it.

The costs are rough, from two CPU cores. They only weigh running time against compile time, and no
result depends on them beyond rounding.
"""

from typing import NamedTuple

import numpy as np

from jaxic._runtime import device
from jaxic._runtime.device import PADDED_BLOCK_ROWS

_COMPILE_SECONDS = 4.0
_LONG_BATCH = 2**22  # rows times candidates
_ROWS_A_LOOKUP = 32  # a tabulated candidate takes as long as a pass over this many rows

_SHARED_ROWS = (2048, 8192, 32768)
# The design's, the weight models' and the outcome model's. They grow together, so that an analysis
# has one of few sizes.
_SHARED_WIDTHS = ((20, 28, 44), (40, 56, 88))


class Sizes(NamedTuple):
    """The rows, and the columns of each model."""

    rows: int
    design: int
    weighting: int  # the widest model of the weights
    outcome: int


class Work(NamedTuple):
    """What sets a job's running time and memory."""

    sizes: Sizes
    arms: int
    candidates: int
    tabulated: bool = False  # whether sufficient statistics stand in for the rows
    points: int = 1  # at which a unit's likelihood is evaluated
    repeats: int = 1  # resamples or replications
    fixed_widths: bool = False  # a user's function sees the columns
    kept_rows: int = 0  # for which each candidate holds a vector, to leave clusters out
    indices: int = 1  # each has coefficients for the design and for the outcome model
    steps: int = 0  # of each index's baseline

    def padded(self) -> Sizes | None:
        """The most widely shared sizes that waste less time than compiling would take, if any."""
        # Exact shapes also get better code, which saves about half.
        affordable = self._seconds(self.sizes) / 2 + _COMPILE_SECONDS
        return next((each for each in self._paddings() if self._seconds(each) < affordable), None)

    @property
    def is_long(self) -> bool:
        """Whether the CPU rewriter would save about as much time as it takes."""
        rows = _ROWS_A_LOOKUP if self.tabulated else self.sizes.rows
        return self.repeats * self.candidates * rows >= _LONG_BATCH

    @property
    def candidate_bytes(self) -> int:
        """Roughly the working memory of one candidate."""
        rows, p = self.sizes.rows, self.indices * (self.sizes.design + self.steps)
        if self.tabulated:
            return 8 * device.current().lookup_matrices * p**2
        row_bytes = device.current().row_bytes(p, self.points, bool(self.kept_rows))
        block = device.current().block_rows(rows, device.BATCH, self.points, row_bytes, False)
        return min(rows, block) * row_bytes + 8 * p * (16 * p + self.kept_rows)

    @property
    def data_bytes(self) -> int:
        """Roughly the memory of the data and of what candidates share."""
        rows, p, *others = self.sizes
        return 8 * rows * ((self.arms + 1) * (p + sum(others)) + 2 * self.points)

    def _paddings(self) -> list[Sizes]:
        """The sizes that hold the job, from the most widely shared to the tightest."""
        rows, *widths = self.sizes
        if rows > _SHARED_ROWS[-1]:
            return []
        shared = next(size for size in _SHARED_ROWS if size >= rows)
        tight = power_of_two(rows, PADDED_BLOCK_ROWS)
        if self.fixed_widths:
            return [Sizes(size, *widths) for size in (shared, tight)]
        tiers = [
            np.sign(widths) * tier for tier in _SHARED_WIDTHS if np.all(np.less_equal(widths, tier))
        ]
        common = [Sizes(size, *tier.tolist()) for tier in tiers[:1] for size in (shared, tight)]
        return [*common, Sizes(tight, *(rounded_up(width, 4) for width in widths))]

    def _seconds(self, sizes: Sizes) -> float:
        """Roughly the running time, with the data padded to `sizes`."""
        # Most passes stop at the last block that holds data.
        rows = min(sizes.rows, rounded_up(self.sizes.rows, PADDED_BLOCK_ROWS))
        p = self.indices * (sizes.design + self.steps)
        outcome = self.indices * self.arms * sizes.outcome
        blocks = (p, max(1, self.arms - 1) * sizes.weighting, outcome)
        shared = sum(20 * sizes.rows * q + rows * q**2 / 2 + 3 * q**3 for q in blocks)
        each = 4.0 * p**3 + 4000
        if self.tabulated:
            shared += rows * p**4 / 20
        else:
            each += rows * (
                60 * self.arms + 10 * self.points + p**2 / 2 * (20 if self.kept_rows else 1)
            )
        return self.repeats * (shared + self.candidates * each) * 1e-9


def power_of_two(count: int, least: int = 1) -> int:
    """The first that holds `count`, or `least` if that is more."""
    return max(least, 1 << max(int(count) - 1, 0).bit_length())


def rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step
