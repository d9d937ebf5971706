"""What other packages may ask of estimators and estimates, beyond what users can."""

from __future__ import annotations

import numpy as np

from recede.estimation.estimate import Estimate
from recede.estimation.estimator import Estimator
from recede.estimation.statement import Statement


def statement_of(source: Estimator | Estimate) -> Statement:
    """The checked problem, with its `system` and its `sensors`."""
    return source._statement


def values_of(estimate: Estimate) -> np.ndarray:
    """In the order of its `names`, and in the user's units."""
    return np.asarray(estimate._path[-1] * estimate._statement.scale)


def resume(estimator: Estimator, values: np.ndarray, covariance: np.ndarray) -> None:
    """As `reset`, with another prior, in the order and the units of an estimate."""
    estimator._resume(values, covariance)
