"""The built-in families by name."""

from collections.abc import Callable

from jaxic._base.choices import FAMILIES, LIFETIMES
from jaxic._base.errors import InputError, check_choice
from jaxic._likelihoods import families
from jaxic._likelihoods.binary import Binomial, LogitNormal
from jaxic._likelihoods.categorical import Multinomial, Ordinal
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.hazard import Hazard, needs_surv

# These need the number of categories, which `fit` and `select` read from the outcome.
CATEGORICAL: dict[str, Callable[[int], Family]] = {"ordinal": Ordinal, "multinomial": Multinomial}
_BY_NAME: dict[str, Callable[[], Family]] = {
    "gaussian": families.Gaussian,
    "binomial": Binomial,
    "poisson": families.Poisson,
    "probit": lambda: Binomial("probit"),
    "cloglog": lambda: Binomial("cloglog"),
    "logit_normal": LogitNormal,
    "gamma": families.Gamma,
    "negative_binomial": families.NegativeBinomial,
    "student_t": families.StudentT,
    "beta": families.Beta,
    "quasi_poisson": families.QuasiPoisson,
    "quasi_binomial": families.QuasiBinomial,
}


def is_a_lifetime(family: object) -> bool:
    return isinstance(family, Hazard) or (isinstance(family, str) and family in LIFETIMES)


def as_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    if is_a_lifetime(family):
        raise needs_surv(getattr(family, "name", str(family)))
    if not isinstance(family, str):
        raise InputError(
            f"family must be a name or a Family such as jaxic.Gaussian(), not {family!r}."
        )
    check_choice("family", family, FAMILIES)
    if family in CATEGORICAL:
        raise InputError(f"Give the number of categories here: jaxic.{family.title()}(3).")
    return _BY_NAME[family]()
