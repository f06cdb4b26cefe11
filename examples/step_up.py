"""The forward selections of the paper's section 6.

    python -m examples.step_up [HILLSTROM_CSV]

The file is Kevin Hillstrom's MineThatData e-mail experiment (2008), which jaxic does not ship.
"""

import sys

import pandas as pd

import jaxic
from examples.lalonde import COVARIATES

CUSTOMER = "recency + history + mens + womens + newbie"


def compare(title: str, formula: str, frame: pd.DataFrame, **options) -> dict[str, jaxic.Fit]:
    print(f"{title}, {len(frame):,} rows")
    fits = {}
    for name, estimator in (("dric", None), ("qicw", "dr")):
        fits[name] = jaxic.select(
            formula, frame, criterion=name, estimator=estimator, search="forward", **options
        ).best
    table = pd.DataFrame({name: fit.params for name, fit in fits.items()})
    print(table.to_string(na_rep="-", float_format="{:.4g}".format), end="\n\n")
    return fits


def lalonde() -> None:
    for target in ("ATT", "ATE"):
        compare(
            f"LaLonde, {target}",
            f"re78 ~ treat + {COVARIATES}",
            jaxic.datasets.lalonde(),
            treatment="treat",
            confounders=COVARIATES,
            target=target,
        )


def hillstrom(everyone: pd.DataFrame) -> None:
    subset = everyone[(everyone["zip_code"] != "Urban") & (everyone["segment"] != "Womens E-Mail")]
    for title, frame in (
        ("Hillstrom, the paper's rows", subset),
        ("Hillstrom, three arms", everyone),
    ):
        compare(
            title,
            f"conversion ~ segment + {CUSTOMER}",
            frame,
            treatment="segment",
            confounders=CUSTOMER,
            family="logit_normal",
        )


if __name__ == "__main__":
    lalonde()
    if len(sys.argv) > 1:
        hillstrom(pd.read_csv(sys.argv[1]))
