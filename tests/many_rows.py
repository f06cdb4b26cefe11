"""The pure criteria under a plain `jit`, against NumPy. `test_versions.py` runs it."""

import jax
import numpy as np
import statsmodels.api as sm
from helpers import changed, study
from numpy.testing import assert_allclose

import jaxic


def by_hand(data, free):
    """IPWIC's loss, penalty and estimate, for a Gaussian of scale one."""
    z, x = sm.add_constant(data.z), data.x[np.arange(len(data.y)), data.treatment][:, free]
    e = sm.Logit(data.treatment, z).fit(disp=0, tol=1e-12).predict()
    w, of_arm = 1 / np.where(data.treatment, e, 1 - e), z * (data.treatment - e)[:, None]
    theta = np.linalg.solve((x.T * w) @ x, (w * data.y) @ x)
    residuals = data.y - x @ theta
    scores = x * (w * residuals)[:, None]
    corrected = scores - of_arm @ np.linalg.solve((z.T * e * (1 - e)) @ z, of_arm.T @ scores)
    if data.cluster is not None:
        scores, corrected = (v.reshape(-1, 2, x.shape[1]).sum(1) for v in (scores, corrected))
    penalty = 2 * np.trace(np.linalg.solve((x.T * w) @ x, corrected.T @ scores))
    return w @ (residuals**2 + np.log(2 * np.pi)), penalty, theta


model, masks = jaxic.Model(jaxic.Gaussian(1.0)), np.tri(3, dtype=bool)
whole = study(n=40_000)
for data in (whole, changed(whole, cluster=np.arange(40_000) // 2)):
    with jax.enable_x64():
        found = jax.jit(jax.vmap(jaxic.ipwic, (None, None, 0)))(model, data, masks)
    for k, mask in enumerate(masks):
        loss, penalty, theta = by_hand(data, mask)
        assert_allclose([found.loss[k], found.penalty[k]], [loss, penalty], rtol=1e-8)
        assert_allclose(np.asarray(found.theta)[k, mask], theta, rtol=1e-8)
    print("ok")
