"""What crosses between the rooms: batches, forecasts, schemas and series; errors, files and checkpoints."""

from lightning_njode.core.batch import Batch, Forecast, Targets, Truth
from lightning_njode.core.checkpoints import read_checkpoint
from lightning_njode.core.errors import InputError, require, require_choice, require_positive, suggestion
from lightning_njode.core.files import atomic, write_csv, write_text
from lightning_njode.core.schema import Averaging, Schema, Variable
from lightning_njode.core.series import Ragged, SeriesSet
from lightning_njode.numerics import NumericalError

__all__ = [
    "Averaging",
    "Batch",
    "Forecast",
    "InputError",
    "NumericalError",
    "Ragged",
    "Schema",
    "SeriesSet",
    "Targets",
    "Truth",
    "Variable",
    "atomic",
    "read_checkpoint",
    "require",
    "require_choice",
    "require_positive",
    "suggestion",
    "write_csv",
    "write_text",
]
