"""Continuous-time forecasts with uncertainty for irregularly sampled, partly observed time series."""

from pathlib import Path as _Path

# In a checkout, `datamodules`, `callbacks` and `configs` lie beside this folder and not inside it.
if not (_Path(__file__).parent / "datamodules").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

from lightning_njode.batch import Batch, Forecast
from lightning_njode.cli.training import fit
from lightning_njode.models.base import Forecaster
from lightning_njode.models.last_value import LastValue
from lightning_njode.models.njode.model import NJODE, PDNJODE
