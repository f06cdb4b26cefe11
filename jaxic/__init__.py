"""Information criteria for causal inference, derived by autodiff.

Names load on first use, so importing the package imports neither JAX nor pandas.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_EXPORTS = {
    "_analysis.api": ("fit", "select"),
    "_analysis.fit": ("Fit",),
    "_analysis.selection": ("Selection",),
    "_analysis.stability": ("Bootstrap",),
    "_base.errors": ("FitError", "InputError", "JaxicError", "JaxicWarning"),
    "_base.status": ("Status",),
    "_criteria.candidate": ("Score",),
    "_criteria.functions": ("adric", "dric", "ipwic", "qicw"),
    "_criteria.paper_matrices": ("Matrices",),
    "_engine.estimate": ("Estimate", "estimate"),
    "_models.data": ("Data",),
    "_models.families": (
        "Binomial", "Gamma", "Gaussian", "LogitNormal", "NegativeBinomial", "Poisson", "StudentT",
    ),
    "_models.likelihood": ("Family", "Likelihood"),
    "_models.model": ("Model",),
    "_models.outcome": ("Outcome",),
    "_models.propensity": ("KnownPropensity", "Propensity"),
    "_models.robust": ("DensityPower", "GammaDivergence"),
    "_search.score": ("matrices", "score"),
    "_simulation.simulate": ("simulate",),
    "_simulation.study": ("Study",),
}  # fmt: skip
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    from jaxic import datasets as datasets
    from jaxic._analysis.api import fit as fit
    from jaxic._analysis.api import select as select
    from jaxic._analysis.fit import Fit as Fit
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
    from jaxic._engine.estimate import Estimate as Estimate
    from jaxic._engine.estimate import estimate as estimate
    from jaxic._models.data import Data as Data
    from jaxic._models.families import Binomial as Binomial
    from jaxic._models.families import Gamma as Gamma
    from jaxic._models.families import Gaussian as Gaussian
    from jaxic._models.families import LogitNormal as LogitNormal
    from jaxic._models.families import NegativeBinomial as NegativeBinomial
    from jaxic._models.families import Poisson as Poisson
    from jaxic._models.families import StudentT as StudentT
    from jaxic._models.likelihood import Family as Family
    from jaxic._models.likelihood import Likelihood as Likelihood
    from jaxic._models.model import Model as Model
    from jaxic._models.outcome import Outcome as Outcome
    from jaxic._models.propensity import KnownPropensity as KnownPropensity
    from jaxic._models.propensity import Propensity as Propensity
    from jaxic._models.robust import DensityPower as DensityPower
    from jaxic._models.robust import GammaDivergence as GammaDivergence
    from jaxic._search.score import matrices as matrices
    from jaxic._search.score import score as score
    from jaxic._simulation.simulate import simulate as simulate
    from jaxic._simulation.study import Study as Study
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
