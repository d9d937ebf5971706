"""Simulate a controller against a plant."""

from collections.abc import Callable
from typing import Any

from recede.control import MPC
from recede.display.progress import check_progress, counter
from recede.estimation import Estimator
from recede.loop.closed_loop import Loop
from recede.loop.controllers import Controller
from recede.loop.run import Run
from recede.model import Model
from recede.model.interrupts import insistent_interrupts


@insistent_interrupts()
def simulate(
    mpc: MPC | Controller | None,
    steps: int,
    *,
    x0: Any = None,
    plant: Model | None = None,
    disturbances: Any = None,
    noise: Any = None,
    seed: Any = None,
    estimator: Estimator | None = None,
    measured: Any = None,
    delay: float | str = 0.0,
    time_unit: float | None = None,
    until: Any = None,
    progress: bool | Callable[[int], object] = False,
) -> Run:
    """Control a simulated plant for `steps` samples with a copy of `mpc`, from that controller's clock.

    The plant is integrated accurately by SUNDIALS, whatever the controller's discretization. With
    `mpc=None` an estimator watches the plant alone, and the inputs stay at their declared values.

    Args:
        x0: The plant's start; states left out start at their declared values.
        plant: A model that may differ from the controller's. Variables are matched by name.
        disturbances: `{parameter: signal}`, acting on the plant without the controller's knowledge.
        noise: `{state: standard deviation}` of Gaussian noise on the readings, drawn from `seed`, or
            `Bounded` and `Rounded` errors. With an estimator it names sensors, and defaults to the
            estimator's own `sensors`; `{}` is no noise.
        estimator: A copy of it reads the plant's sensors, and the controller gets its estimates.
        measured: `{parameter: signal}`, acting on the plant and told to the controller at each sample.
        delay: The time from a reading to its input, in the model's unit, or "measured" for the time that
            `feedback` really takes. The old input is held meanwhile, and samples that pass are skipped.
        time_unit: Seconds per unit of model time (default 1), for a measured delay and the plot's axis.
        until: `{name: level}` ends the run at the first sample by which the plant has reached a level. So
            does a function that returns True for the plant's values by name. See `run.reached_at`.
        progress: True for a bar in a terminal or notebook, or a function of the number of samples done.

    If the controller, the estimator or the plant fails, the error's `.run` holds what happened until then.
    """
    check_progress(progress, "samples")
    loop = Loop(
        mpc, steps, x0, plant, disturbances, noise, seed, estimator, measured, delay, time_unit, until
    )
    with counter(progress, "samples", steps) as advance:
        return loop.run(advance)
