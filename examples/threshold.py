"""At what level of a marker should a drug be started? The cohort is generated."""

import pandas as pd

import jaxic

CUTS = range(250, 551, 50)


def main() -> pd.DataFrame:
    result = jaxic.select(
        "event ~ cr(regime, df=4) * visit + age",
        jaxic.datasets.visits(10_000),
        treatment="drug",
        confounders="cd4 + age + visit",
        id="patient",
        time="visit",
        dropout="lost",
        family="binomial",
        regimes={cut: f"cum(cd4 < {cut}) > 0" for cut in CUTS},
        criterion="adric",
    )
    print(result.summary())
    risks = result.best.effects().query("quantity == 'mean'").set_index("arm")
    cohorts = (jaxic.datasets.visits(100_000, start_below=cut) for cut in CUTS)
    risks["truth"] = [rows.groupby("patient")["event"].max().mean() for rows in cohorts]
    print(risks[["estimate", "lower", "upper", "truth"]].round(3))
    print(f"The risk is lowest when the drug is started below {risks['estimate'].idxmin()}.")
    return risks


if __name__ == "__main__":
    main()
