"""A progress bar for work that turns out to be long, on a terminal only."""

import contextlib
import sys
from collections.abc import Callable, Iterator

DELAY = 1.0  # seconds


@contextlib.contextmanager
def progress(total: int, unit: str) -> Iterator[Callable[[int], object]]:
    """Yields a function, to be called with each count of items that are done."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda done: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", delay=DELAY, leave=False) as bar:
        yield bar.update
