"""Program 17.3 of Hernán and Robins' What If, and then a choice of the shape of time."""

import jaxic

CONFOUNDERS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
    " + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
OPTIONS = {
    "treatment": "qsmk",
    "confounders": CONFOUNDERS,
    "id": "seqn",
    "time": "month",
    "family": "binomial",
}
BOOK = "event ~ qsmk * (month + I(month**2))"
SHAPES = ["month", "np.log1p(month)", "(month + I(month**2))", "cr(month, df=4)"]


def main() -> tuple[jaxic.Fit, jaxic.Selection]:
    months = jaxic.datasets.nhefs_months()
    # The book models the chance of no event, so its coefficients have the opposite signs.
    fit = jaxic.fit(BOOK, months, **OPTIONS)
    print(fit.summary())
    print(fit.survival().query("time == 119").to_string(index=False))

    candidates = [f"event ~ qsmk {joint} {shape}" for shape in SHAPES for joint in "+*"]
    result = jaxic.select("event ~ qsmk", months, candidates=candidates, **OPTIONS)
    print(result.summary(top=len(candidates)))
    return fit, result


if __name__ == "__main__":
    main()
