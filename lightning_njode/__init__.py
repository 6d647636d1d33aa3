"""Continuous-time forecasts with uncertainty for irregularly sampled, partly observed time series."""

from pathlib import Path as _Path

# In a checkout, `datamodules`, `callbacks` and `configs` lie beside this folder and not inside it.
if not (_Path(__file__).parent / "datamodules").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

from lightning_njode.batch import Batch, Forecast
from lightning_njode.cli.training import fit
from lightning_njode.errors import InputError, NumericalError
from lightning_njode.forecasting import forecast
from lightning_njode.models.base import Forecaster
from lightning_njode.models.gru_ode_bayes import GRUODEBayes
from lightning_njode.models.last_value import LastValue
from lightning_njode.models.nesde import NESDE
from lightning_njode.models.njode.model import NJODE, PDNJODE
from lightning_njode.models.nsde.model import DeterministicNSDE
from lightning_njode.schema import Schema
from lightning_njode.streaming import Stream

__all__ = [
    "NESDE",
    "NJODE",
    "PDNJODE",
    "Batch",
    "DeterministicNSDE",
    "Forecast",
    "Forecaster",
    "GRUODEBayes",
    "InputError",
    "LastValue",
    "NumericalError",
    "Schema",
    "Stream",
    "fit",
    "forecast",
]
