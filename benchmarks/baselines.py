"""Other ways to compute DRIC for the ATE. Each returns one value a candidate."""

import numpy as np
from scipy.special import expit, softmax

from benchmarks.workloads import LALONDE_SCALE, Workload

# A candidate's squared distance to its maximum, in standard errors. jaxic goes on to 1e-16.
CONVERGED = 1e-14


def _propensity(work: Workload, in_arm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Multinomial-logit probabilities, and each unit's influence on their coefficients."""
    z, others = work.z, in_arm.shape[1] - 1
    alpha = np.zeros((others, z.shape[1]))
    while True:
        e = softmax(np.column_stack([np.zeros(len(z)), z @ alpha.T]), axis=1)
        information = np.block(
            [
                [(z.T * (e[:, j] * ((j == k) - e[:, k]))) @ z for k in range(1, others + 1)]
                for j in range(1, others + 1)
            ]
        )
        residual = (in_arm - e)[:, 1:]
        gradient = (residual.T @ z).ravel()
        step = np.linalg.solve(information, gradient)
        if step @ gradient < 1e-16:
            scores = (residual[:, :, None] * z[:, None]).reshape(len(z), -1)
            return e, scores @ np.linalg.inv(information)
        alpha += step.reshape(alpha.shape)


def _outcome(work: Workload, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One arm's fitted means and their slopes for everyone, and its own rows' influence."""
    z, y = work.z[rows], work.y[rows]
    beta = np.zeros(z.shape[1]) if work.logistic else np.linalg.lstsq(z, y)[0]
    while True:
        mean = expit(z @ beta) if work.logistic else z @ beta
        inverse = np.linalg.inv((z.T * (mean * (1 - mean) if work.logistic else 1)) @ z)
        gradient = (y - mean) @ z
        if not work.logistic or gradient @ inverse @ gradient < 1e-16:
            break
        beta += inverse @ gradient
    everyone = expit(work.z @ beta) if work.logistic else work.z @ beta
    slope = everyone * (1 - everyone) if work.logistic else np.ones(len(everyone))
    return everyone, slope, (y - mean)[:, None] * z @ inverse


def numpy_loop(work: Workload, masks: np.ndarray) -> np.ndarray:
    """Derivatives by hand, written to win.

    The nuisance models are fitted once. Their correction to the scores is computed once too, which
    a canonical link allows. Gaussian fits use one Gram matrix, and logistic fits start warm.
    """
    n, n_arms, p = work.x.shape
    in_arm = np.eye(n_arms)[work.arm]
    e, on_alpha = _propensity(work, in_arm)
    w = 1 / e[np.arange(n), work.arm]
    own_x = work.x[np.arange(n), work.arm]
    pseudo, correction = np.empty((n_arms, n)), np.zeros((n, p))
    for h in range(n_arms):
        rows = work.arm == h
        mean, slope, on_beta = _outcome(work, rows)
        pseudo[h] = mean + rows * w * (work.y - mean)
        correction[rows] += on_beta @ ((work.z.T * ((1 - rows * w) * slope)) @ work.x[:, h])
    residual = work.y - (pseudo.T * in_arm).sum(1)
    pull = own_x * (residual * w / (1 - w))[:, None]
    by_alpha = ((e - in_arm)[:, 1:, None] * work.z[:, None]).reshape(n, -1)
    correction += on_alpha @ (by_alpha.T @ pull)

    # Parameters first, so that a candidate's columns are contiguous rows.
    x = np.ascontiguousarray(work.x.transpose(2, 1, 0)).reshape(p, -1)
    own_x, correction = np.ascontiguousarray(own_x.T), np.ascontiguousarray(correction.T)
    pseudo, own = pseudo.ravel(), work.arm * n + np.arange(n)
    gram, moment = x @ x.T, x @ pseudo
    if work.logistic:
        largest, gram = _logistic(x, pseudo, np.zeros(p))[:2]
        moment = gram @ largest

    values, covariances = np.empty(len(masks)), []
    for m, mask in enumerate(masks):
        free = np.flatnonzero(mask)
        inverse = np.linalg.inv(gram[free][:, free])
        theta, design = inverse @ moment[free], x[free]
        if work.logistic:
            theta, curvature, mean = _logistic(design, pseudo, theta)
            inverse, eta = np.linalg.inv(curvature), theta @ own_x[free]
            loss, variance = -2 * w @ (work.y * eta + np.log1p(-mean[own])), 1.0
        else:
            mean, variance = theta @ design, LALONDE_SCALE**2
            loss = w @ (work.y - mean[own]) ** 2 / variance + w.sum() * np.log(2 * np.pi * variance)
        scores = (design * (pseudo - mean)).reshape(len(free), n_arms, n).sum(1)
        influence = inverse @ (scores + correction[free])
        slope = own_x[free] * (w * (work.y - mean[own]))
        values[m] = loss + 2 * np.vdot(slope, influence) / variance
        covariances.append(influence @ influence.T)
    return values


def _logistic(x: np.ndarray, y: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, ...]:
    while True:
        mean = 1 / (1 + np.exp(-theta @ x))
        curvature, gradient = (x * (mean * (1 - mean))) @ x.T, x @ (y - mean)
        step = np.linalg.solve(curvature, gradient)
        if step @ gradient < CONVERGED:
            return theta, curvature, mean
        theta = theta + step


def delicatessen_loop(work: Workload, masks: np.ndarray) -> np.ndarray:
    """The two-arm Gaussian stack, solved for each candidate from a warm start."""
    from delicatessen import MEstimator

    z = work.z / np.abs(work.z).max(0)
    x, y, treated = work.x / np.abs(work.x).max((0, 1)), work.y / LALONDE_SCALE, work.arm
    in_arm, q, own = np.eye(2)[treated], z.shape[1], (np.arange(len(y)), treated)
    values, nuisance = [], np.zeros(3 * q)
    for mask in masks:
        design = x[:, :, mask]

        def stack(theta: np.ndarray, design: np.ndarray = design) -> np.ndarray:
            alpha, beta, theta = np.split(np.asarray(theta), [q, 3 * q])
            e, mean = expit(z @ alpha), z @ beta.reshape(2, q).T
            residual = in_arm * (y[:, None] - mean)
            pseudo = mean + residual / np.column_stack([1 - e, e])
            scores = np.einsum("nh,nhp->pn", pseudo - design @ theta, design)
            return np.vstack([z.T * (treated - e), *(z.T * r for r in residual.T), scores])

        solver = MEstimator(stack, init=[*nuisance, *np.zeros(mask.sum())])
        solver.estimate(solver="lm")
        nuisance, theta = solver.theta[: 3 * q], solver.theta[3 * q :]
        influence = np.linalg.solve(solver.bread, stack(solver.theta))[3 * q :] / len(y)
        w = 1 / np.abs(1 - treated - expit(z @ nuisance[:q]))
        residual = y - design[own] @ theta
        loss = w @ residual**2 + w.sum() * np.log(2 * np.pi * LALONDE_SCALE**2)
        values.append(loss + 2 * np.vdot(design[own].T * (w * residual), influence))
    return np.array(values)


def statsmodels_loop(work: Workload, masks: np.ndarray) -> np.ndarray:
    """QICw only: statsmodels knows nothing of the estimated weights."""
    import statsmodels.api as sm

    own = (np.arange(len(work.y)), work.arm)
    w = 1 / sm.MNLogit(work.arm, work.z).fit(disp=False).predict()[own]
    family = sm.families.Binomial() if work.logistic else sm.families.Gaussian()
    values = []
    for mask in masks:
        mean = sm.GLM(work.y, work.x[own][:, mask], family, var_weights=w).fit().mu
        logs = family.loglike_obs(work.y, mean, scale=1.0 if work.logistic else LALONDE_SCALE**2)
        values.append(-2 * w @ logs + 2 * mask.sum())
    return np.array(values)
