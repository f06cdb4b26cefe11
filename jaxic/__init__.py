"""Information criteria for causal inference, derived by autodiff.

Names load on first use, so importing the package imports neither JAX nor pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

_EXPORTS = {
    "_analysis.api": ("fit", "prepare", "select"),
    "_analysis.diagnostics": ("Diagnostics",),
    "_analysis.fit": ("Fit",),
    "_analysis.prepared": ("Prepared",),
    "_analysis.selection": ("Selection",),
    "_analysis.stability": ("Bootstrap",),
    "_base.errors": ("FitError", "InputError", "JaxicError", "JaxicWarning"),
    "_base.status": ("Status",),
    "_criteria.candidate": ("Score",),
    "_criteria.functions": ("adric", "dric", "ipwic", "qicw"),
    "_criteria.paper_matrices": ("Matrices",),
    "_data.data": ("Data",),
    "_engine.estimate": ("Estimate", "estimate"),
    "_likelihoods.binary": ("Binomial", "LogitNormal"),
    "_likelihoods.categorical": ("Multinomial", "Ordinal"),
    "_likelihoods.families": (
        "Beta",
        "Gamma",
        "Gaussian",
        "NegativeBinomial",
        "Poisson",
        "QuasiBinomial",
        "QuasiPoisson",
        "StudentT",
    ),
    "_likelihoods.family": ("Family",),
    "_likelihoods.hazard": ("Hazard",),
    "_likelihoods.known": ("KnownOutcome",),
    "_likelihoods.likelihood": ("Likelihood",),
    "_likelihoods.outcome": ("Outcome",),
    "_likelihoods.robust": ("DensityPower", "GammaDivergence"),
    "_likelihoods.support": ("Interval",),
    "_models.model": ("Model",),
    "_search.score": ("matrices", "score"),
    "_simulation.simulate": ("simulate",),
    "_simulation.study": ("Study",),
    "_weighting.classes": ("Propensity",),
    "_weighting.factors": ("Density",),
    "_weighting.known": ("KnownPropensity",),
}
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from jaxic import datasets as datasets
    from jaxic._analysis.api import fit as fit
    from jaxic._analysis.api import prepare as prepare
    from jaxic._analysis.api import select as select
    from jaxic._analysis.diagnostics import Diagnostics as Diagnostics
    from jaxic._analysis.fit import Fit as Fit
    from jaxic._analysis.prepared import Prepared as Prepared
    from jaxic._analysis.selection import Selection as Selection
    from jaxic._analysis.stability import Bootstrap as Bootstrap
    from jaxic._base.errors import FitError as FitError
    from jaxic._base.errors import InputError as InputError
    from jaxic._base.errors import JaxicError as JaxicError
    from jaxic._base.errors import JaxicWarning as JaxicWarning
    from jaxic._base.status import Status as Status
    from jaxic._criteria.candidate import Score as Score
    from jaxic._criteria.functions import adric as adric
    from jaxic._criteria.functions import dric as dric
    from jaxic._criteria.functions import ipwic as ipwic
    from jaxic._criteria.functions import qicw as qicw
    from jaxic._criteria.paper_matrices import Matrices as Matrices
    from jaxic._data.data import Data as Data
    from jaxic._engine.estimate import Estimate as Estimate
    from jaxic._engine.estimate import estimate as estimate
    from jaxic._likelihoods.binary import Binomial as Binomial
    from jaxic._likelihoods.binary import LogitNormal as LogitNormal
    from jaxic._likelihoods.categorical import Multinomial as Multinomial
    from jaxic._likelihoods.categorical import Ordinal as Ordinal
    from jaxic._likelihoods.families import Beta as Beta
    from jaxic._likelihoods.families import Gamma as Gamma
    from jaxic._likelihoods.families import Gaussian as Gaussian
    from jaxic._likelihoods.families import NegativeBinomial as NegativeBinomial
    from jaxic._likelihoods.families import Poisson as Poisson
    from jaxic._likelihoods.families import QuasiBinomial as QuasiBinomial
    from jaxic._likelihoods.families import QuasiPoisson as QuasiPoisson
    from jaxic._likelihoods.families import StudentT as StudentT
    from jaxic._likelihoods.family import Family as Family
    from jaxic._likelihoods.hazard import Hazard as Hazard
    from jaxic._likelihoods.known import KnownOutcome as KnownOutcome
    from jaxic._likelihoods.likelihood import Likelihood as Likelihood
    from jaxic._likelihoods.outcome import Outcome as Outcome
    from jaxic._likelihoods.robust import DensityPower as DensityPower
    from jaxic._likelihoods.robust import GammaDivergence as GammaDivergence
    from jaxic._likelihoods.support import Interval as Interval
    from jaxic._models.model import Model as Model
    from jaxic._search.score import matrices as matrices
    from jaxic._search.score import score as score
    from jaxic._simulation.simulate import simulate as simulate
    from jaxic._simulation.study import Study as Study
    from jaxic._weighting.classes import Propensity as Propensity
    from jaxic._weighting.factors import Density as Density
    from jaxic._weighting.known import KnownPropensity as KnownPropensity
else:
    __all__ = sorted([*_HOME, "datasets"])

    def __getattr__(name: str) -> Any:
        if name == "datasets":
            return importlib.import_module("jaxic.datasets")
        if name not in _HOME:
            raise AttributeError(f"module 'jaxic' has no attribute {name!r}")
        value = globals()[name] = getattr(importlib.import_module(f"jaxic.{_HOME[name]}"), name)
        return value


def __dir__() -> list[str]:
    return [*_HOME, "datasets", "__version__"]
