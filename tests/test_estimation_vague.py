"""Priors so wide that they mean "unknown", against a Kalman filter in 200 digits."""

from decimal import Decimal, localcontext

import casadi as ca
import numpy as np
import pytest

import recede as rc

METHODS = {
    "default": None,
    "riccati": rc.SQP(linear_solver="riccati"),
    "condensed": rc.SQP(linear_solver="condensed"),
    "rti": rc.RTI(),
    "advanced": rc.AdvancedStep(),
    "interior": rc.InteriorPoint(),
}
exact = np.vectorize(Decimal, otypes=[object])


class Linear:
    """x+ = A x + noise, y = C x. The first state has an ordinary prior on odd seeds."""

    def __init__(self, seed, prior, sensor=0.01, distance=1.0, steps=10):
        rng = np.random.default_rng(seed)
        n, m = int(rng.integers(2, 6)), int(rng.integers(1, 3))
        self.a, self.c = rng.normal(size=(n, n)), rng.normal(size=(m, n))
        self.a *= rng.uniform(0.5, 1.1) / abs(np.linalg.eigvals(self.a)).max()
        self.sensors, self.process, self.prior = (
            np.full(m, sensor),
            np.full(n, 0.01),
            np.full(n, float(prior)),
        )
        self.start = rng.normal(size=n)
        x = self.start + distance * rng.normal(size=n)
        if seed % 2:
            self.prior[0], x[0] = 0.1, self.start[0] + 0.1
        self.y = np.empty((steps, m))
        for row in self.y:
            row[:], x = self.c @ x + sensor * rng.normal(size=m), self.a @ x + 0.01 * rng.normal(size=n)
        self.y[rng.uniform(size=self.y.shape) < 0.2] = np.nan

    def estimator(self, method):
        model = rc.Model(discrete=True)
        x = model.state("x", self.start)
        model.next(x, ca.DM(self.a) @ x)
        model.output("y", ca.DM(self.c) @ x)
        noise = {"y": self.sensors}, {"x": self.process}, {"x": self.prior}
        if method == "ekf":
            return rc.EKF(model, 1.0, *noise)
        return rc.MHE(model, 1.0, *noise, window=3, method=METHODS[method])

    def kalman(self):
        a, x, p, found = exact(self.a), exact(self.start), np.diag(exact(self.prior) ** 2), []
        with localcontext(prec=200):
            for readings in self.y:
                for c, y, error in zip(exact(self.c), readings, exact(self.sensors), strict=True):
                    if not np.isnan(y):
                        gain = p @ c / (c @ p @ c + error**2)
                        x, p = x + gain * (Decimal(y) - c @ x), p - np.outer(gain, c @ p)
                found.append((x.astype(float), np.sqrt(p.diagonal().astype(float))))
                x, p = a @ x, a @ p @ a.T + np.diag(exact(self.process) ** 2)
        return found

    def errors(self, method):
        """The worst of the estimates, in standard deviations, and the worst relative one of those."""
        estimator, worst = self.estimator(method), np.zeros(2)
        for y, (x, std) in zip(self.y, self.kalman(), strict=True):
            estimate = estimator.step(y)
            known = std < 10
            assert (estimate.std["x"][~known] > 5).all()
            misses = abs(estimate.x["x"] - x) / std, abs(estimate.std["x"] / std - 1)[known]
            worst = np.maximum(worst, [miss.max(initial=0.0) for miss in misses])
        return worst


@pytest.mark.parametrize("method", ["ekf", *METHODS])
@pytest.mark.parametrize(("prior", "sensor"), [(1e6, 0.01), (1e30, 1e-4)])
def test_a_huge_prior_gives_the_exact_filter(method, prior, sensor):
    for seed in range(3):
        assert Linear(seed, prior, sensor).errors(method).max() < 1e-4


@pytest.mark.parametrize("method", ["ekf", "default", "rti"])
def test_the_truth_may_lie_far_from_the_declared_values(method):
    for seed in range(3):
        assert Linear(seed, 1e9, distance=1e5).errors(method).max() < 1e-2


@pytest.mark.parametrize("make", [rc.EKF, rc.MHE])
@pytest.mark.parametrize("prior", [1e9, 1e300])
def test_a_line_is_fitted_by_least_squares_whatever_the_scale_of_its_slope(make, prior):
    """The slope is declared as 1 and is 1e9."""
    model = rc.Model()
    model.ode(model.state("x", 0.0), 1e-9 * model.parameter("slope", 1.0))
    estimator = make(model, 1.0, {"x": 0.01}, {}, {"x": prior, "slope": 1e6 * prior})
    time = np.arange(8.0)
    y = 3 + time + 0.01 * np.random.default_rng(0).normal(size=8)
    estimate = [estimator.step([each]) for each in y][-1]
    (slope, _), (squares,), *_ = np.polyfit(time, y, 1, full=True)
    assert estimate.x["slope"] == pytest.approx(1e9 * slope, rel=1e-7)
    assert estimate.std["slope"] == pytest.approx(1e7 / np.sqrt(42), rel=1e-5)
    assert make is rc.EKF or estimate.cost == pytest.approx(squares / 0.01**2, rel=1e-5)


@pytest.mark.parametrize("make", [rc.EKF, rc.MHE])
def test_what_is_never_determined_does_not_spoil_what_is(make):
    model = rc.Model(discrete=True)
    x = model.state("x", [1.0, 2.0, 3.0])
    model.next(x, x)
    model.output("y", 0.3 * x[0] + 0.7 * x[1])
    estimator = make(model, 1.0, {"y": 0.01}, {}, {"x": 1e15})
    y = 5 + 0.01 * np.random.default_rng(0).normal(size=30)
    estimate = [estimator.step([each]) for each in y][-1]
    assert estimate.x["y"] == pytest.approx(y.mean(), abs=1e-6)
    assert (abs(estimate.x["x"]) < 10).all() and (estimate.std["x"] > 1e5).all()
    assert (estimate.x["x"][2], estimate.std["x"][2]) == pytest.approx((3, 1e15))


@pytest.mark.parametrize("start", [0.0, 0.3])
@pytest.mark.parametrize("method", ["default", "rti", "interior"])
def test_a_tank_at_its_bound_is_estimated_as_with_a_merely_wide_prior(method, start):
    model = rc.Model()
    h, k = model.state("h", start, bounds=(0, 0.6)), model.parameter("k", 0.4, bounds=(0, None))
    model.ode(h, (0.5 - k * rc.sqrt(h)) / 2)
    y = np.array([0.3, 0.39, 0.47, 0.52, 0.56, 0.61, 0.62, 0.63, 0.59])

    def last(prior):
        mhe = rc.MHE(
            model, 1.0, {"h": 0.01}, {"h": 0.001}, {"h": prior, "k": prior}, 4, method=METHODS[method]
        )
        return [mhe.step([each]) for each in y][-1]

    wide, huge = last(10.0), last(1e12)
    for name in ("h", "k"):
        assert abs(huge.x[name] - wide.x[name]) < 0.1 * wide.std[name]
