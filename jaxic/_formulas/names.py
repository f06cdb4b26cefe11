"""Parameters' names, as an index in which `C(t)[T.1.0]` also finds `C(t)[T.1]`."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

_WHOLE_FLOAT = re.compile(r"(?<=\d)\.0(?=\])")


def parameter_index(names: Sequence[str], time: str | None) -> pd.Index:
    """A plain index, unless some name is that of a level of the column `time`."""
    if time is not None and any(re.search(rf"C\(`?{re.escape(time)}`?[,)]", n) for n in names):
        return _either_spelling(list(names), None)
    return pd.Index(list(names))


class _EitherSpelling(pd.Index):
    def _listed(self, key: Any) -> Any:
        if not isinstance(key, str) or key in (names := self.tolist()):
            return key
        plain = _WHOLE_FLOAT.sub("", key)
        return next((name for name in names if _WHOLE_FLOAT.sub("", str(name)) == plain), key)

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(self._listed(key))

    def get_indexer(self, target: Any, *args: Any, **kwargs: Any) -> np.ndarray:
        return super().get_indexer([*map(self._listed, target)], *args, **kwargs)

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(self._listed(key))

    def __repr__(self) -> str:
        return repr(pd.Index(self.tolist(), name=self.name))

    def __reduce__(self) -> tuple[Any, ...]:
        return _either_spelling, (self.tolist(), self.name)


def _either_spelling(names: list[str], name: Hashable) -> pd.Index:
    # pandas looks up its own string type only in an index of its own class.
    index = pd.Index(names, dtype=object, name=name)
    index.__class__ = _EitherSpelling  # its constructor makes no other class
    return index
