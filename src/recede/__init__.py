"""Nonlinear model predictive control in real time, with no compile step."""

from recede.bounding import ParameterBounds, bound_parameters
from recede.control import MPC, Move, SolveError, Status
from recede.data import Log, read_log
from recede.estimation import EKF, MHE, Estimate
from recede.fitting import Fit, fit
from recede.learning import ExperimentDesign, LearningMPC, design_experiment
from recede.loop import Bounded, Rounded, Run, load_run, simulate
from recede.loop.replay import replay
from recede.lowering import RK4, Radau
from recede.methods import RTI, SQP, AdvancedStep, InteriorPoint, Ipopt
from recede.model import (
    Model,
    acos,
    asin,
    atan,
    atan2,
    cos,
    cosh,
    exp,
    log,
    log10,
    maximum,
    minimum,
    sin,
    sinh,
    sqrt,
    table,
    tan,
    tanh,
    where,
)
from recede.problem import Limit, Minimize, Moves, RateLimit, Scenarios, Schedule, SteadyTarget, Track
from recede.studies import Study, load_study, study

__version__ = "0.1.0"

__all__ = [
    "EKF",
    "MHE",
    "MPC",
    "RK4",
    "RTI",
    "SQP",
    "AdvancedStep",
    "Bounded",
    "Estimate",
    "ExperimentDesign",
    "Fit",
    "InteriorPoint",
    "Ipopt",
    "LearningMPC",
    "Limit",
    "Log",
    "Minimize",
    "Model",
    "Move",
    "Moves",
    "ParameterBounds",
    "Radau",
    "RateLimit",
    "Rounded",
    "Run",
    "Scenarios",
    "Schedule",
    "SolveError",
    "Status",
    "SteadyTarget",
    "Study",
    "Track",
    "acos",
    "asin",
    "atan",
    "atan2",
    "bound_parameters",
    "cos",
    "cosh",
    "design_experiment",
    "exp",
    "fit",
    "load_run",
    "load_study",
    "log",
    "log10",
    "maximum",
    "minimum",
    "read_log",
    "replay",
    "simulate",
    "sin",
    "sinh",
    "sqrt",
    "study",
    "table",
    "tan",
    "tanh",
    "where",
]
