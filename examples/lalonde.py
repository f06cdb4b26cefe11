"""Rank all 1,024 covariate subsets of the LaLonde data by DRIC."""

import jaxic

COVARIATES = "age + educ + black + hisp + marr + nodegree + re74 + re75 + u74 + u75"


def main() -> None:
    result = jaxic.select(
        f"re78 ~ treat + {COVARIATES}",
        jaxic.datasets.lalonde(),
        treatment="treat",
        confounders=COVARIATES,
    )
    print(result.summary())


if __name__ == "__main__":
    main()
