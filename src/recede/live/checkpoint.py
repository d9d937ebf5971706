"""The estimate on disk: an archive of `values` and `covariance`, whose header has their names and units."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

import numpy as np

from recede.estimation import Estimate, Estimator
from recede.estimation.access import statement_of, values_of
from recede.estimation.noise import covariance_root
from recede.files.archive import read_archive, write_archive
from recede.files.formats import Format
from recede.files.writing import checked_path
from recede.live.clock import Stamp
from recede.model.names import listing

FORMAT = Format("checkpoint", 1)
_ADVICE = "To start from the estimator's prior, move it away or name another checkpoint."


@dataclass(frozen=True)
class Belief:
    """The states and then the estimated parameters, in the user's units."""

    stamp: Stamp
    values: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, estimate: Estimate, stamp: Stamp) -> Belief:
        return cls(stamp, values_of(estimate), estimate.covariance)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.values).all() and np.isfinite(self.covariance).all())


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], estimator: Estimator, device: str) -> None:
        self.path, self._device, statement = checked_path(path, "checkpoint"), device, statement_of(estimator)
        units = {label: v.unit or "" for v in statement.system.variables.values() for label in v.labels}
        self._units = {label: units[label] for label in (statement.labels[k] for k in statement.unknowns)}

    def save(self, belief: Belief) -> None:
        header: dict[str, object] = {
            "device": self._device,
            "names": list(self._units),
            "units": list(self._units.values()),
        }
        header |= {"time": belief.stamp.time, "wall": belief.stamp.wall}
        arrays = {"values": belief.values, "covariance": belief.covariance}
        write_archive(self.path, FORMAT, header, arrays, compress=False)

    def load(self) -> Belief | None:
        """In the estimator's order, whatever that of the file."""
        if not self.path.exists():
            return None
        try:
            device, units, belief = _read(self.path)
            if units != self._units:
                raise ValueError(f"{self.path} holds {_listed(units)}, not {_listed(self._units)}.")
            if device != self._device:
                raise ValueError(f"{self.path} belongs to the plant {device!r}, not to {self._device!r}.")
        except ValueError as error:
            raise ValueError(f"{error} {_ADVICE}") from None
        places = {name: k for k, name in enumerate(units)}
        order = [places[name] for name in self._units]
        return Belief(belief.stamp, belief.values[order], belief.covariance[np.ix_(order, order)])


def _read(path: os.PathLike[str]) -> tuple[str, dict[str, str], Belief]:
    """The device, the unit of each name, and the estimate."""
    with read_archive(path, FORMAT) as (header, arrays):
        units = dict(zip(map(str, header["names"]), map(str, header["units"]), strict=True))
        stamp, size = Stamp(float(header["time"]), float(header["wall"])), len(units)
        belief = Belief(stamp, arrays["values"].astype(float), arrays["covariance"].astype(float))
        if (belief.values.shape, belief.covariance.shape) != ((size,), (size, size)):
            raise ValueError("its arrays do not match its names")
        if not (belief.finite and math.isfinite(sum(stamp))):
            raise ValueError("its numbers are not finite")
        covariance_root(belief.covariance, size, "its covariance")
        return str(header["device"]), units, belief


def _listed(units: dict[str, str]) -> str:
    return listing(f"{name} in {unit}" if unit else name for name, unit in units.items())
