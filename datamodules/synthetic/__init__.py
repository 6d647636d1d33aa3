"""Synthetic processes with known conditional means, and the schemes that observe them."""

from lightning_njode.datamodules.synthetic.counting import PoissonProcess
from lightning_njode.datamodules.synthetic.diffusions import (
    BlackScholes,
    BrownianMoments,
    DoubleOrnsteinUhlenbeck,
    Heston,
    OrnsteinUhlenbeck,
    RegimeSwitch,
    SeasonalDrift,
)
from lightning_njode.datamodules.synthetic.gaussian import (
    BrownianFiltering,
    CorrelatedBrownian,
    FractionalBrownian,
    GaussianProcess,
    LaggedBrownian,
)
from lightning_njode.datamodules.synthetic.pendulum import DoublePendulum
from lightning_njode.datamodules.synthetic.process import MarkovProcess, Moments, Observed, Process
from lightning_njode.datamodules.synthetic.schemes import Echo, PoissonTimes, Scheme, ValueDependent
from lightning_njode.datamodules.synthetic.sde import Bimodal, LotkaVolterra, SDEProcess
from lightning_njode.datamodules.synthetic.uncertain import UncertainBlackScholes, UncertainDrift

__all__ = [
    "Bimodal",
    "BlackScholes",
    "BrownianFiltering",
    "BrownianMoments",
    "CorrelatedBrownian",
    "DoubleOrnsteinUhlenbeck",
    "DoublePendulum",
    "Echo",
    "FractionalBrownian",
    "GaussianProcess",
    "Heston",
    "LaggedBrownian",
    "LotkaVolterra",
    "MarkovProcess",
    "Moments",
    "Observed",
    "OrnsteinUhlenbeck",
    "PoissonProcess",
    "PoissonTimes",
    "Process",
    "RegimeSwitch",
    "SDEProcess",
    "Scheme",
    "SeasonalDrift",
    "UncertainBlackScholes",
    "UncertainDrift",
    "ValueDependent",
]
