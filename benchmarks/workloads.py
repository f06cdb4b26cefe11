"""The data and candidates that are timed."""

from __future__ import annotations  # so that a NumPy baseline never imports JAX

import itertools
from typing import NamedTuple

import numpy as np

import jaxic

LALONDE_TERMS = ["age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75", "u74", "u75"]
LALONDE_SCALE = 6500.0


class Workload(NamedTuple):
    y: np.ndarray
    arm: np.ndarray
    x: np.ndarray
    z: np.ndarray  # with an intercept; the design of both nuisance models
    masks: np.ndarray
    logistic: bool

    @property
    def data(self) -> jaxic.Data:
        return jaxic.Data(self.y, self.arm, self.x, self.z[:, 1:], outcome_z=self.z)


def subsets(n_kept: int, n_optional: int) -> np.ndarray:
    optional = np.array(list(itertools.product([False, True], repeat=n_optional)))
    return np.column_stack([np.ones((len(optional), n_kept), bool), optional])


def _workload(y: np.ndarray, arm: np.ndarray, covariates: np.ndarray, logistic: bool) -> Workload:
    n, n_arms = len(y), arm.max() + 1
    z = np.column_stack([np.ones(n), covariates])
    dummies = [np.tile(row[1:], (n, 1)) for row in np.eye(n_arms)]
    x = np.stack([np.column_stack([np.ones(n), d, covariates]) for d in dummies], axis=1)
    return Workload(y, arm, x, z, subsets(n_arms, covariates.shape[1]), logistic)


def lalonde() -> Workload:
    frame = jaxic.datasets.lalonde()
    covariates = frame[LALONDE_TERMS].to_numpy(float)
    return _workload(frame["re78"].to_numpy(), frame["treat"].to_numpy(), covariates, False)


def mailing(n: int = 64_000) -> Workload:
    """Generated data shaped like Hillstrom's: three arms, a rare visit, mostly 0/1 covariates."""
    rng = np.random.default_rng(0)
    flags = rng.random((n, 6)) < [0.55, 0.55, 0.5, 0.45, 0.4, 0.44]
    covariates = np.column_stack([rng.integers(1, 13, n), rng.lognormal(5, 1, n), flags])
    arm = rng.integers(3, size=n)
    eta = -1.9 + np.array([0, 0.6, 0.4])[arm] + covariates @ [-0.06, 4e-4, 0.4, 0.5, -0.5, 0, 0, 0]
    y = (rng.random(n) < 1 / (1 + np.exp(-eta))).astype(float)
    return _workload(y, arm, covariates, True)


def costs() -> Workload:
    """A smaller mailing with a positive outcome, for a gamma model."""
    work = mailing(16_000)
    return work._replace(y=1 + work.y)
