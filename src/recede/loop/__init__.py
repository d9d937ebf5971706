"""A controller and a simulated plant in closed loop, and the record of what happened."""

from recede.loop.controllers import Controller
from recede.loop.noise import Bounded, Rounded
from recede.loop.run import Run, load_run
from recede.loop.simulation import simulate

__all__ = ["Bounded", "Controller", "Rounded", "Run", "load_run", "simulate"]
