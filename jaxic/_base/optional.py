"""Packages that only an extra installs."""

import importlib
from types import ModuleType

from jaxic._base.errors import JaxicError


def require(module: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("sklearn", "scikit-learn")
        raise JaxicError(
            f"{purpose} needs {package}. Install it with: python -m pip install {package}"
        ) from error
