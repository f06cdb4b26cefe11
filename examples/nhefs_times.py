"""Does quitting smoking change the hazard of death, and for whom? One row a person."""

import jaxic

CONFOUNDERS = "sex + race + age + I(age**2) + C(education) + smokeintensity + smokeyrs + wt71"


def main() -> jaxic.Selection:
    result = jaxic.select(
        "Surv(years, death) ~ qsmk * (age + sex) + qsmk:log(years)",
        jaxic.datasets.nhefs_survival(),
        treatment="qsmk",
        confounders=CONFOUNDERS,
    )
    print(result.summary())
    print(result.best.survival(times=[5, 10]).to_string(index=False))
    print(result.best.restricted_mean(10).to_string(index=False))
    return result


if __name__ == "__main__":
    main()
