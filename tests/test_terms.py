import dataclasses

import casadi as ca
import numpy as np
import pytest

from recede import Limit, Minimize, Moves, RateLimit, Schedule, Track
from recede.problem.values import as_weight, square_root


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Track(1.5, "h"), "takes a name"),
        (lambda: Track([], 1), "takes a name"),
        (lambda: Minimize(float("nan")), "rc.sqrt"),
        (lambda: Track("h", np.nan), r"set point of Track\(h\) must be finite"),
        (lambda: Track("h", ca.SX.sym("r")), "track the difference"),
        (lambda: Track("h", {0: 1}), "Schedule"),
        (lambda: Track("h", 1, weight=-1), "must not be negative"),
        (lambda: Track("h", 1, weight=np.inf, name="fill"), r"Track\(fill\) must be finite"),
        (lambda: Track("h", 1, weight=[[1, 2], [0, 1]]), "symmetric"),
        (lambda: Track("h", 1, weight=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: Track("h", 1, weight=[[1e12, 0], [0, -1e-6]]), "semidefinite"),
        (lambda: Track("h", 1, weight=[[0, 1], [1, 1]]), "semidefinite"),
        (lambda: Track("h", 1, weight=np.ones((2, 3))), "square"),
        (lambda: Track("h", 1, at="everywhere"), '"samples", "integral", "end"'),
        (lambda: Track("h", 1, name=3), "text"),
        (lambda: Moves("q", "heavy"), r"weight of Moves\(q\)"),
        (lambda: Minimize("q", 2), "at="),
        (lambda: Limit("h"), "limits nothing"),
        (lambda: Limit("h", 2, 1), r"Limit\(h\) has lower 2 and upper 1"),
        (lambda: Limit("h", [0, 2], 1), "in element 1"),
        (lambda: Limit("h", [0, 0], [1, 1, 1]), "has 2 values"),
        (lambda: Limit("h", Schedule({0: 0, 5: 2}), Schedule({0: 3, 7: 1})), "at time 7"),
        (lambda: Limit("h", lower=np.inf), "no value can meet"),
        (lambda: Limit("h", upper=np.nan), "NaN"),
        (lambda: Limit("h", upper="top"), "limit the difference"),
        (lambda: Limit("h", upper=1, soft=0), "positive"),
        (lambda: Limit("h", upper=1, soft=True), "price"),
        (lambda: Limit("h", upper=1, at="integral"), '"everywhere"'),
        (lambda: RateLimit("q", -1), "must not be negative"),
        (lambda: RateLimit("q", Schedule({0: 1, 1: -1})), "must not be negative"),
    ],
)
def test_a_bad_term_is_refused_where_it_is_written(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_term_is_a_snapshot():
    names, setpoint = ["a", "b"], np.array([1.0, 2.0])
    term = Track(names, setpoint, weight=3)
    names.pop()
    setpoint[0] = 9
    assert (term.what, term.setpoint.tolist(), term.weight) == (["a", "b"], [1, 2], 3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        term.weight = 2


@pytest.mark.parametrize("seed", range(10))
def test_the_root_gives_back_a_singular_weight_in_mixed_units(seed):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(3, 5)) * 10.0 ** random.integers(-6, 6, 5)
    factor[:, 0] = 0
    weight = factor.T @ factor
    root = square_root(as_weight(weight, "W"))
    np.testing.assert_allclose(root.T @ root, weight, rtol=1e-9)


def test_a_masked_set_point_is_refused():
    with pytest.raises(ValueError, match=r"set point of Track\(x\) has masked"):
        Track("x", np.ma.array([1.0, 2.0], mask=[False, True]))
