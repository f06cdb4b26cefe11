"""Two classic data sets, from Nick Huntington-Klein's MIT-licensed `causaldata` package."""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["lalonde", "nhefs"]


def lalonde() -> pd.DataFrame:
    """445 men in the National Supported Work experiment (LaLonde 1986; Dehejia and Wahba 1999).

    `treat` is job training and `re78` is earnings in 1978. `u74` and `u75` mark zero earnings in
    1974 and 1975.
    """
    return _read("lalonde.csv")


def nhefs() -> pd.DataFrame:
    """1,629 smokers in the NHEFS, as in Hernán and Robins' *Causal Inference: What If*.

    `qsmk` is quitting, and `wt82_71` is weight gain in kg. It is missing for 63 people; the book
    analyses the other 1,566 except where it weights for censoring.
    """
    return _read("nhefs.csv")


def _read(name: str) -> pd.DataFrame:
    import pandas as pd

    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
