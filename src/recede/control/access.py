"""The inside of a controller, for the other packages of recede. None of it is public."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from recede.control.mpc import MPC
from recede.control.regulator import Regulator
from recede.methods.options import AdvancedStep


def regulator_of(mpc: MPC) -> Regulator:
    return mpc._regulator


def rebuilt(mpc: MPC, **settings: Any) -> MPC:
    """A fresh controller with other fields of `Settings`."""
    return mpc._around(mpc._regulator.rebuilt(**settings))


def copied(mpc: MPC, **settings: Any) -> MPC:
    """An independent controller at the same point of its run, with another `on_failure` or `time_limit`."""
    return mpc._around(mpc._regulator.copy(**settings))


def repeatable(mpc: MPC) -> MPC:
    """A copy whose moves do not depend on how fast a background thread runs."""
    if isinstance(mpc.method, AdvancedStep):
        return copied(mpc, method=replace(mpc.method, deterministic=True))
    return copied(mpc)
