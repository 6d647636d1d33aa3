"""Pure tensor functions, which import nothing else of the library."""

from lightning_njode.numerics.clock import Schedule, State, Trajectory, run_in_turn, run_side_by_side
from lightning_njode.numerics.cubature import SDE, sigma_points
from lightning_njode.numerics.eigen_sde import Spectrum, Step, discretise
from lightning_njode.numerics.gaussian import (
    NumericalError,
    joint_nll,
    lower_factor,
    marginal_nll,
    pack,
    unpack,
)
from lightning_njode.numerics.scans import accumulate, forward_fill, latest_with_key, previous
from lightning_njode.numerics.solvers import STAGES, Solver, ode_step

__all__ = [
    "SDE",
    "STAGES",
    "NumericalError",
    "Schedule",
    "Solver",
    "Spectrum",
    "State",
    "Step",
    "Trajectory",
    "accumulate",
    "discretise",
    "forward_fill",
    "joint_nll",
    "latest_with_key",
    "lower_factor",
    "marginal_nll",
    "ode_step",
    "pack",
    "previous",
    "run_in_turn",
    "run_side_by_side",
    "sigma_points",
    "unpack",
]
