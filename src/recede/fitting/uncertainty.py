"""How well the data determine the unknowns, in the model linearised at the solution."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from recede.fitting.search import Search
from recede.model.names import listing

_INVOLVED = 1e-4  # the share of an unknown in a direction that the data do not see
_PINNED = 1e-5
_FAR = 8.0  # times the usual change of a residual from row to row, which is about the noise
_HOPELESS = 10.0  # a standard error, relative to the unknowns' sizes


class Uncertainty:
    """`notes` are faults that deserve a warning; `remarks` help to judge a sound fit."""

    def __init__(self, search: Search, values: np.ndarray) -> None:
        self.task = task = search.task
        self.notes: list[str] = []
        self.remarks: list[str] = []
        self._given = np.delete(task.system.x.labels, task.starts).tolist()  # the starts that are not fitted
        singular, errors = search.model.values, task.readings - search.outputs
        self.freedom = max(1, int(task.counts.sum() - np.count_nonzero(singular)))
        variance = self._variance(search, errors)
        seen = singular * _HOPELESS > np.sqrt(variance)
        self.rank = int(seen.sum())
        directions = search.directions * task.scale[:, None]
        root = directions[:, singular > 0] * (np.sqrt(variance) / singular[singular > 0])
        self.std = np.linalg.norm(root, axis=1)

        # An unknown is lost if it has a share in a flat direction, or a large error from a hopeless one.
        sizes = search.nodes.sizes(search.shot.nodes)
        relative = search.directions / sizes[:, None]
        share = np.linalg.norm(relative[:, singular == 0], axis=1)
        weak = np.linalg.norm(root[:, ~seen[singular > 0]], axis=1) / (task.scale * sizes)
        lost = (share > _INVOLVED) | (weak > 1)
        self.std[lost] = np.inf
        with np.errstate(invalid="ignore", divide="ignore"):
            self.correlation = root @ root.T / np.outer(self.std, self.std)
        self.correlation[lost] = self.correlation[:, lost] = np.nan
        self.undetermined = self._groups(relative[:, ~seen], np.flatnonzero(lost), sizes * task.scale)
        self._note_pinned(relative[: len(task.parameters)])
        self._remark_on_bounds(values)
        self._remark_on_residuals(search.drifting)
        self._remark_on_start(errors)

    def _variance(self, search: Search, errors: np.ndarray) -> float:
        """Of the weighted residuals: 1 if the noise is as stated, more where it was estimated from them."""
        task, total = self.task, self.task.counts.sum()
        measured = float(np.sum(search.weighted(errors) ** 2)) / self.freedom
        if np.isnan(task.noise).all():
            return max(measured, 1.0)
        if measured > 1 + 4 * np.sqrt(2 / self.freedom) + 8 / self.freedom:
            self.remarks.append(
                f"The residuals are {np.sqrt(measured):.2g} times the noise in sensors, "
                "and the standard errors are widened by as much."
            )
            return measured
        if np.isnan(task.noise).any():
            return float(total / self.freedom)
        self.freedom = 10**9
        return 1.0

    def _groups(self, flat: np.ndarray, lost: np.ndarray, sizes: np.ndarray) -> list[list[str]]:
        """Unknowns that are tied together by the flat directions, with a note on each group."""
        labels, groups = self.task.labels, []
        if not len(lost):
            self.rank = len(labels)
            return []
        self.notes.append(
            f"The data determine only {self.rank} combination{'s' * (self.rank != 1)} of "
            f"the {len(labels)} unknown{'s' * (len(labels) != 1)}."
        )
        count, group_of = connected_components(np.abs(flat[lost] @ flat[lost].T) > _INVOLVED**2)
        for members in (lost[group_of == number] for number in range(count)):
            groups.append([labels[k] for k in members])
            if len(members) == 1:
                self.notes.append(f"{groups[-1][0]} has no effect that the readings show.")
                continue
            left, strengths, _ = np.linalg.svd(flat[members], full_matrices=False)
            change = left[:, 0] * sizes[members] / left[np.abs(left[:, 0]).argmax(), 0] / 100
            example = listing(f"{labels[k]} by {step:+.2g}" for k, step in zip(members, change, strict=True))
            self.notes.append(
                f"{listing(groups[-1])} cannot be told apart: the fit stays the same on changing {example}. "
                f"Fix {max(1, int((strengths > 0.01 * strengths[0]).sum()))} of them, or measure more."
            )
        return groups

    def _note_pinned(self, parameters: np.ndarray) -> None:
        """On an unstable plant, a given start leaves the parameters almost no room."""
        given = self._given
        if given and len(parameters) and np.linalg.svd(parameters, compute_uv=False)[-1] < _PINNED:
            self.notes.append(
                "The model is so sensitive that the standard errors hold only if its start is exact. "
                f"Name {listing(given)} among the parameters, to fit the start too."
            )

    def _remark_on_bounds(self, values: np.ndarray) -> None:
        task = self.task
        for side, bounds in (("lower", task.lower), ("upper", task.upper)):
            for k in np.flatnonzero(np.abs(values - bounds) <= 1e-7 * task.scale):
                self.remarks.append(
                    f"{task.labels[k]} is at its {side} bound, which the standard errors take no account of."
                )

    def _remark_on_start(self, errors: np.ndarray) -> None:
        task, far = self.task, []
        for label, column, least in zip(task.outputs, errors.T, task.least_noise, strict=True):
            changes = np.abs(np.diff(column[~np.isnan(column)]))
            if (
                len(changes) > 3
                and (abs(column[task.edges[:-1]]) > _FAR * max(np.median(changes), least)).any()
            ):
                far.append(label)
        if far and self._given:
            self.remarks.append(
                f"The model starts far from the first reading of {listing(far)}, which biases the values. "
                f"Give x0=, or name {listing(self._given)} among the parameters, to fit the start too."
            )

    def _remark_on_residuals(self, drifts: np.ndarray) -> None:
        if drifting := [self.task.outputs[k] for k in np.flatnonzero(drifts)]:
            self.remarks.append(
                f"The residuals of {listing(drifting)} are correlated from row to row, so the model misses "
                "something, and the true errors are larger than the standard errors."
            )
