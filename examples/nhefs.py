"""The weighting programs of Hernán and Robins' *Causal Inference: What If*, chapter 12."""

import functools

import jaxic

CONFOUNDERS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
    " + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
BOOK = {
    "12.2 effect": 3.440535,
    "12.2 standard error, propensity estimated": 0.487073,
    "12.2 standard error, propensity fixed": 0.525494,
    "12.3 effect, stabilised weights": 3.440535,
    "12.5 odds ratio of death": 1.030578,
    "12.7 effect, censoring weights": 3.496493,
}


def programs() -> dict[str, float]:
    everyone = jaxic.datasets.nhefs()
    weighed = everyone.dropna(subset="wt82_71")
    fit = functools.partial(jaxic.fit, treatment="qsmk", confounders=CONFOUNDERS, criterion="ipwic")

    plain = fit("wt82_71 ~ qsmk", weighed)
    known = weighed.assign(chance=plain.propensity[1])
    fixed = fit("wt82_71 ~ qsmk", known, propensity=jaxic.KnownPropensity("chance"))
    stabilised = fit("wt82_71 ~ qsmk", weighed, stabilize=True)
    death = fit("death ~ qsmk", weighed, family="binomial")
    censored = fit("wt82_71 ~ qsmk", everyone, stabilize=True, censoring=True)
    figures = [
        plain.params["qsmk"],
        plain.bse["qsmk"],
        fixed.bse["qsmk"],
        stabilised.params["qsmk"],
        death.effects("odds_ratio")["estimate"].iloc[-1],
        censored.params["qsmk"],
    ]
    return dict(zip(BOOK, figures, strict=True))


if __name__ == "__main__":
    print(f"{'program':44} {'jaxic':>9} {'expected':>9}")
    for name, value in programs().items():
        print(f"{name:44} {value:9.6f} {BOOK[name]:9.6f}")
