"""Estimators on linear models, against a textbook Kalman filter."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import recede as rc
from recede import EKF, MHE
from recede.estimation.access import resume

METHODS = {
    "default": None,
    "riccati": rc.SQP(linear_solver="riccati"),
    "condensed": rc.SQP(linear_solver="condensed"),
    "rti": rc.RTI(),
    "rti-riccati": rc.RTI(linear_solver="riccati"),
    "advanced": rc.AdvancedStep(),
    "correctors": rc.AdvancedStep(correctors=1),
    "interior": rc.InteriorPoint(1e-10),
    "ipopt": rc.Ipopt(),
}


def covariance(rng, size, rank=None):
    root = rng.normal(size=(size, rank or size + 2)) / np.sqrt(size)
    return root @ root.T


class Linear:
    """x+ = A x + B u + D d + E w + noise, y = C x + F u + d, with an estimated d and a noisy parameter w."""

    def __init__(self, seed, n=None, steps=12):
        rng = np.random.default_rng(seed)
        n, m = n or int(rng.integers(1, 6)), int(rng.integers(1, 4))
        a = rng.normal(size=(n, n))
        a *= rng.uniform(0.5, 1.1) / abs(np.linalg.eigvals(a)).max()
        b, d, e, c, f = (rng.normal(size=shape) for shape in ((n, 2), (n, 1), (n, 1), (m, n), (m, 2)))
        start = rng.normal(size=n)
        self.model = model = rc.Model(discrete=True)
        x, u = model.state("x", start), model.input("u", [0.0, 0.0])
        drift, w = model.parameter("d", 0.5), model.parameter("w", 0.0)
        model.next(x, ca.DM(a) @ x + ca.DM(b) @ u + ca.DM(d) * drift + ca.DM(e) * w)
        model.output("y", ca.DM(c) @ x + ca.DM(f) @ u + drift)
        q, p = (covariance(rng, n, int(rng.integers(1, n + 1))) for _ in range(2))  # singular, mostly
        self.r = covariance(rng, m) if seed % 2 else np.diag(rng.uniform(0.1, 1, m))
        self.noise = {"y": self.r}, {"x": q, "d": 0.1, "w": 0.3}, {"x": p, "d": 2.0}
        self.a, self.b = np.block([[a, d], [np.zeros((1, n)), 1]]), np.vstack([b, [0, 0]])
        self.c, self.f = np.hstack([c, np.ones((m, 1))]), f
        self.q, self.p = block_diag(q + 0.09 * e @ e.T, 0.01), block_diag(p, 4.0)
        self.start = np.append(start, 0.5)
        self.u, self.y = rng.normal(size=(steps, 2)), 2 * rng.normal(size=(steps, m))
        self.y[rng.uniform(size=self.y.shape) < 0.3] = np.nan

    def kalman(self):
        x, p = self.start, self.p
        for k, (u, y) in enumerate(zip(self.u, self.y, strict=True)):
            if k:
                x, p = self.a @ x + self.b @ u, self.a @ p @ self.a.T + self.q
            seen = ~np.isnan(y)
            c = self.c[seen]
            gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + self.r[np.ix_(seen, seen)])
            x, p = x + gain @ (y[seen] - c @ x - self.f[seen] @ u), p - gain @ c @ p
            yield x, p

    def check(self, estimator, between=lambda estimator: estimator):
        for u, y, (x, p) in zip(self.u, self.y, self.kalman(), strict=True):
            estimator.prepare(u)
            estimator = between(estimator)
            estimate = estimator.feedback(y)
            estimator = between(estimator)
            assert estimate.message == ""
            np.testing.assert_allclose(np.append(estimate.x["x"], estimate.x["d"]), x, atol=1e-7)
            np.testing.assert_allclose(
                np.append(estimate.std["x"], estimate.std["d"]) ** 2, np.diag(p), atol=1e-9
            )
            np.testing.assert_allclose(estimate.covariance, p, atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_the_ekf_is_the_kalman_filter(seed):
    linear = Linear(seed, n=19 if seed == 0 else None)
    linear.check(EKF(linear.model, 1.0, *linear.noise))


@pytest.mark.parametrize("arrival", ["smoothing", "filtering"])
@pytest.mark.parametrize("method", METHODS)
def test_unconstrained_mhe_is_the_kalman_filter(method, arrival):
    for seed in range(2 if method == "ipopt" else 8):
        linear = Linear(seed, n=11 if seed == 7 else None)
        options = {"window": 1 + seed % 5, "method": METHODS[method], "arrival": arrival}
        linear.check(MHE(linear.model, 1.0, *linear.noise, **options))


@pytest.mark.parametrize("prior", [1e6, 1e14])
@pytest.mark.parametrize("method", ["default", "rti", "advanced"])
def test_a_huge_prior_does_no_harm(method, prior):
    for seed in range(4):
        linear = Linear(seed)
        noise = {"y": 0.01}, {"x": 0.01}, {"x": prior, "d": prior}
        ekf, mhe = EKF(linear.model, 1.0, *noise), MHE(linear.model, 1.0, *noise, 4, method=METHODS[method])
        for u, y in zip(linear.u, linear.y, strict=True):
            ours, theirs = mhe.step(y, u), ekf.step(y, u)
            assert (abs(ours.x["x"] - theirs.x["x"]) < 1e-3 * theirs.std["x"]).all()


@pytest.mark.parametrize("make", [EKF, MHE])
def test_an_estimator_resumes_from_a_mean_and_a_singular_covariance(make):
    linear = Linear(2, n=4)
    estimator = make(linear.model, 1.0, *linear.noise[:2], {"x": 7.0, "d": 7.0})
    estimator.step(linear.y[0])
    linear.start += 1.0
    resume(estimator, linear.start, linear.p)
    linear.check(estimator)


@pytest.mark.parametrize("copier", [copy.deepcopy, lambda estimator: pickle.loads(pickle.dumps(estimator))])
@pytest.mark.parametrize("method", ["ekf", "default", "rti", "advanced"])
def test_a_copy_goes_on_from_any_phase(method, copier):
    linear = Linear(3, steps=6)
    options = {} if method == "ekf" else {"window": 2, "method": METHODS[method]}
    linear.check((MHE if options else EKF)(linear.model, 1.0, *linear.noise, **options), copier)


@pytest.mark.parametrize("make", [EKF, MHE])
@pytest.mark.parametrize("scheme", [rc.Radau(5, steps=2), rc.RK4(steps=40), rc.Radau(tol=1e-9)])
def test_a_continuous_model_at_uneven_times(make, scheme):
    a, c = np.array([[-0.3, 1.0], [-1.0, -0.2]]), np.array([[1.0, 0.5]])
    model = rc.Model()
    x, u = model.state("x", [1.0, 0.0]), model.input("u", 0.0)
    model.ode(x, ca.DM(a) @ x + ca.vertcat(0, u))
    model.output("y", ca.DM(c) @ x)
    estimator = make(model, 0.5, {"y": 0.1}, {"x": [0.2, 0.05], "u": 0.4}, {"x": 1}, discretization=scheme)
    rng, mean, p, before = np.random.default_rng(0), np.array([1.0, 0.0]), np.eye(2), 7.0
    for time, parts in ((7.0, 0), (7.5, 1), (7.6, 1), (8.3, 1), (9.9, 3), (10.4, 1)):
        held, y = rng.normal(size=2)
        for _ in range(parts):
            span = (time - before) / parts
            flow = expm(np.block([[a, np.array([[0], [1]])], [np.zeros((1, 3))]]) * span)[:2]
            mean = flow @ np.append(mean, held)
            p = flow @ block_diag(p, 0.16) @ flow.T + np.diag([0.04, 0.0025]) * span / 0.5
        gain = p @ c.T / (c @ p @ c.T + 0.01)
        mean, p, before = mean + gain @ (y - c @ mean), p - gain @ c @ p, time
        estimate = estimator.step({"y": y}, {"u": held}, time)
        assert (estimate.time, estimator.time) == (time, time + 0.5)
        np.testing.assert_allclose(estimate.x["x"], mean, atol=1e-7)
        np.testing.assert_allclose(estimate.covariance, p, atol=1e-7)
