"""One estimate of a job's work, which chooses its padding and whether to rewrite it.

The costs are rough, from two CPU cores. They only weigh running time against compile time, and no
result depends on them beyond rounding.
"""

from collections.abc import Iterator
from typing import NamedTuple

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
    rows: int
    design: int
    weighting: int  # the widest model of the weights
    outcome: int


class Work(NamedTuple):
    sizes: Sizes
    arms: int
    candidates: int
    tabulated: bool = False  # whether sufficient statistics stand in for the rows
    points: int = 1  # at which a unit's likelihood is evaluated
    repeats: int = 1  # resamples or replications
    fixed_widths: bool = False  # a user's function sees the columns
    kept_rows: int = 0  # for which each candidate holds a vector, to leave clusters out
    indices: int = 1  # each has coefficients for the design and for the outcome model

    def padded(self) -> Sizes | None:
        """The most widely shared sizes that waste less time than compiling would take."""
        exact = self._seconds(self.sizes)
        for sizes in self._paddings():
            # Exact shapes also get better code, which saves about half.
            if self._seconds(sizes) - exact / 2 < _COMPILE_SECONDS:
                return sizes
        return None

    @property
    def is_long(self) -> bool:
        """Whether the CPU rewriter would save about as much time as it takes."""
        rows = _ROWS_A_LOOKUP if self.tabulated else self.sizes.rows
        return self.repeats * self.candidates * rows >= _LONG_BATCH

    @property
    def candidate_bytes(self) -> int:
        """Roughly the working memory of one candidate."""
        rows, p = self.sizes.rows, self.indices * self.sizes.design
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

    def _paddings(self) -> Iterator[Sizes]:
        rows, *widths = self.sizes
        if rows > _SHARED_ROWS[-1]:
            return
        shared = next(size for size in _SHARED_ROWS if size >= rows)
        tight = max(PADDED_BLOCK_ROWS, 1 << (rows - 1).bit_length())
        if self.fixed_widths:
            yield from (Sizes(size, *widths) for size in (shared, tight))
            return
        for tier in _SHARED_WIDTHS:
            if all(width <= limit for width, limit in zip(widths, tier, strict=True)):
                own = [limit if width else 0 for width, limit in zip(widths, tier, strict=True)]
                yield from (Sizes(size, *own) for size in (shared, tight))
                break
        yield Sizes(tight, *(rounded_up(width, 4) for width in widths))

    def _seconds(self, sizes: Sizes) -> float:
        # Most passes stop at the last block that holds data.
        rows = min(sizes.rows, rounded_up(self.sizes.rows, PADDED_BLOCK_ROWS))
        p, outcome = self.indices * sizes.design, self.indices * self.arms * sizes.outcome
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


def rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step
