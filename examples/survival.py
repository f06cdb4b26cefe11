"""A custom likelihood: Weibull survival times with right censoring, as a (time, event) outcome."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxic

TRUE_EFFECT = 0.5  # on the log of the survival time


def weibull(y, eta, extra):
    """An event contributes its density, and a censored time the chance of outliving it."""
    time, event = y
    standardised = jnp.exp(extra["log_shape"]) * (jnp.log(time) - eta)
    log_hazard = extra["log_shape"] + standardised - jnp.log(time)
    return event * log_hazard - jnp.exp(standardised)


def patients(n: int = 600) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    age, stage, noise = rng.normal(size=(3, n))
    treat = rng.random(n) < 1 / (1 + np.exp(-0.5 * age - 0.5 * stage))
    death = np.exp(1 + TRUE_EFFECT * treat - 0.4 * age - 0.3 * stage) * rng.weibull(1.5, n)
    last_visit = rng.uniform(1, 8, n)
    columns = {"time": np.minimum(death, last_visit), "event": death <= last_visit}
    return pd.DataFrame(columns | {"treat": treat, "age": age, "stage": stage, "noise": noise})


def main() -> jaxic.Selection:
    result = jaxic.select(
        "time + event ~ treat + age + stage + noise",
        patients(),
        treatment="treat",
        confounders="age + stage",
        family=jaxic.Family(weibull, extra={"log_shape": 0.0}),
        # DRIC would need the distribution of the censoring times too.
        criterion="ipwic",
    )
    print(result.summary())
    return result


if __name__ == "__main__":
    main()
