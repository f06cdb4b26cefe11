"""Regenerate the simulation tables. The paper's figure follows each of ours, in brackets."""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxic
from examples.paper import binary, continuous, misspecified

CRITERIA = ["dric", "qicw_dr", "ipwic", "qicw"]
PUBLISHED = pd.read_csv(Path(__file__).with_name("published.csv"), comment="#")


def setting_of(row) -> dict[str, float]:
    shared = {"alpha": row.alpha, "beta": row.beta}
    if row.table.startswith("continuous"):
        return {"d": row.d, "theta": row.theta} | shared
    if row.table.startswith("linear"):
        return {"slope": row.theta, "bend": 0.0} | shared
    return {"slope": 0.2, "bend": row.theta} | shared


def compared(row, study: jaxic.Study) -> dict[str, object]:
    def own(table: pd.DataFrame) -> pd.DataFrame:
        wanted = pd.Series(setting_of(row) | {"criterion": row.criterion})
        return table[(table[wanted.index] == wanted).all(axis=1)]

    candidates, summary = own(study.table), own(study.summary()).iloc[0]
    paper = row.figures.split()
    outcome, _, kind = row.table.partition(" ")
    line = {name: getattr(row, name) for name in ("n", "d", "theta", "alpha", "beta", "criterion")}
    if kind == "bias":
        true = candidates.iloc[{"continuous": continuous.TRUE_MODEL, "linear": 1}.get(outcome, 2)]
        return line | {
            "true bias": f"{true.bias:.2f} ± {true.bias_se:.2f} [{paper[0]}]",
            "penalty": f"{true.penalty:.2f} ± {true.penalty_se:.2f} [{paper[1]}]",
            "failed": true.failed,
        }
    # The paper's risk is per 100 units in section 5.1, and over all units in section 5.2.
    scale, first = (100, 1) if outcome == "continuous" else (row.n, 0)
    risk = f"{scale * summary.excess_risk:.2f} ± {scale * summary.excess_risk_se:.2f} [{paper[0]}]"
    rates = zip(100 * candidates["selection_rate"], paper[1:], strict=True)
    chosen = {f"% {k}": f"{ours:.1f} [{theirs}]" for k, (ours, theirs) in enumerate(rates, first)}
    return line | {"risk": risk} | chosen | {"failed": summary.failed}


def paper_tables(replications: int, published: pd.DataFrame = PUBLISHED) -> dict[str, pd.DataFrame]:
    lines = {}
    is_continuous = published["table"].str.startswith("continuous")
    for (plain, n), rows in published.groupby([is_continuous, "n"]):
        module, model = (continuous, continuous.model) if plain else (binary, binary.MODEL)
        if lines:
            jax.clear_caches()  # no later study has the last one's shapes, so free its programs
        grid = list({str(setting_of(row)): setting_of(row) for row in rows.itertuples()}.values())
        study = jaxic.simulate(
            module.generator(n), model, module.MASKS, CRITERIA, replications, grid=grid
        )
        lines |= {row.Index: compared(row, study) for row in rows.itertuples()}
    return {
        name: pd.DataFrame([lines[index] for index in np.sort(rows.index)])
        for name, rows in published.groupby("table", sort=False)
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m examples.paper", description=__doc__)
    parser.add_argument("--replications", type=int, default=3000)
    parser.add_argument("--plot", metavar="FILE", help="save the misspecification study's figure")
    options, start = parser.parse_args(), time.perf_counter()
    for name, table in paper_tables(options.replications).items():
        print(f"{name.capitalize()}\n{table.to_string(index=False)}\n", flush=True)
    print(f"The paper's tables took {time.perf_counter() - start:.0f} s.\n")
    table = misspecified.run(options.replications)
    print(f"Wrong nuisance models\n{table.to_string(index=False, float_format='{:.2f}'.format)}")
    if options.plot:
        misspecified.plot(table, options.plot)


if __name__ == "__main__":
    main()
