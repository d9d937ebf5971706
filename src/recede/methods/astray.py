"""Notices a plan that has lost touch with the plant.

A method that linearises at its own prediction can keep a wrong one alive: each step is long, and leads to
another wrong prediction. The inputs may hardly change meanwhile, so their steps do not show it.
"""

from __future__ import annotations

import numpy as np

from recede.lowering.engine import Engine
from recede.lowering.native import Stop

_LONG = 1.0  # a scaled step
_PATIENCE = 3  # long steps in a row; fewer follow any large disturbance
_GROSS = 0.5  # a relative error of the next state


def count_long_steps(engine: Engine, before: int) -> int:
    """How many there have been in a row, with the step that has just been finished."""
    return before + 1 if engine.method("Rti").longest > _LONG else 0


def is_astray(engine: Engine, long_steps: int) -> bool:
    """Noise makes long steps too, but after those the plan still follows the model."""
    if long_steps < _PATIENCE:
        return False
    if engine.run(lambda: engine.work.evaluate(1e-6, False)) is not Stop.OK:
        return True
    errors = np.abs(engine.work.defects) / np.maximum(1.0, np.abs(engine.z))
    return bool(errors[len(engine.start) :].max() > _GROSS)
