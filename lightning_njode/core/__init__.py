"""What crosses between the rooms: batches, forecasts, schemas and series; errors, files and checkpoints."""

from lightning_njode.core import doubts, migrations, special_days, text
from lightning_njode.core.batch import PADDING, Batch, Targets, Truth, horizon_end, just_after, just_before
from lightning_njode.core.checkpoints import read_checkpoint
from lightning_njode.core.errors import InputError, require, require_choice, require_positive, suggestion
from lightning_njode.core.extent import RECENT, Extent
from lightning_njode.core.files import atomic, require_apart, write_csv, write_text
from lightning_njode.core.fingerprints import CHANCE_OVERLAP, fingerprint, recognised
from lightning_njode.core.forecast import Forecast
from lightning_njode.core.gaps import measured_at, straight_line, within_measurements
from lightning_njode.core.measured import Measured, latest_times, measured
from lightning_njode.core.outcome import CENSORED, UNKNOWN, Assessment, Outcome
from lightning_njode.core.outliers import (
    REASONS,
    Findings,
    Screen,
    find_outliers,
    fit_screen,
    looks_like_code,
)
from lightning_njode.core.readings import TURN, Angle, Meter
from lightning_njode.core.schema import Averaging, Schema
from lightning_njode.core.seasons import DAY, MONTH, YEAR, Season, local_days, spoken_span
from lightning_njode.core.series import Ragged, SeriesSet, end_together, padded_rows, side_by_side
from lightning_njode.core.special_days import SpecialDays
from lightning_njode.core.tensors import Tensors, all_finite
from lightning_njode.core.variable import Variable
from lightning_njode.numerics import NumericalError

__all__ = [
    "CENSORED",
    "CHANCE_OVERLAP",
    "DAY",
    "MONTH",
    "PADDING",
    "REASONS",
    "RECENT",
    "TURN",
    "UNKNOWN",
    "YEAR",
    "Angle",
    "Assessment",
    "Averaging",
    "Batch",
    "Extent",
    "Findings",
    "Forecast",
    "InputError",
    "Measured",
    "Meter",
    "NumericalError",
    "Outcome",
    "Ragged",
    "Schema",
    "Screen",
    "Season",
    "SeriesSet",
    "SpecialDays",
    "Targets",
    "Tensors",
    "Truth",
    "Variable",
    "all_finite",
    "atomic",
    "doubts",
    "end_together",
    "find_outliers",
    "fingerprint",
    "fit_screen",
    "horizon_end",
    "just_after",
    "just_before",
    "latest_times",
    "local_days",
    "looks_like_code",
    "measured",
    "measured_at",
    "migrations",
    "padded_rows",
    "read_checkpoint",
    "recognised",
    "require",
    "require_apart",
    "require_choice",
    "require_positive",
    "side_by_side",
    "special_days",
    "spoken_span",
    "straight_line",
    "suggestion",
    "text",
    "within_measurements",
    "write_csv",
    "write_text",
]
