"""What a table's times are, and the way back from the numbers that a model sees."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

HOUR = 3600.0
_USUAL_RESOLUTION = pd.to_datetime(["2000-01-01"]).unit  # it differs between versions of pandas


@dataclass(frozen=True)
class Clock:
    """Dates are seconds since 1970, and other times are plain numbers.

    Attributes:
        zone: The user's own, as `tz_convert` takes it.
        day_first: As given, or as the table showed.
        unit: The seconds in 1, for elapsed times such as timedeltas and `8:30`.
        years: The numbers could be years, so that a horizon may be too.
        dtype: The type that the times came in.
    """

    dates: bool = False
    zone: str | None = None
    day_first: bool | None = None
    unit: float | None = None
    years: bool = False
    dtype: Any = None

    def to_durations(self, spans: np.ndarray) -> np.ndarray:
        """Differences of times, without the noise of their subtraction."""
        if self.dates:
            return np.round(spans * 1e6).astype("m8[us]")
        return np.round(spans, 9 - int(np.log10(np.abs(spans).max(initial=1e-300))))

    def to_stamps(self, times: np.ndarray) -> Any:
        """In the type that the times came in, unless that would round one."""
        kind = getattr(self.dtype, "kind", None)
        if not self.dates and kind != "m":
            return times.astype(np.int64) if kind == "i" and not (times % 1).any() else times
        if self.dates:
            stamps = self._instants(times)
        else:
            stamps = pd.TimedeltaIndex(_microseconds(times * (self.unit or 1)).view("m8[us]"))
        if isinstance(self.dtype, pd.PeriodDtype):
            periods = stamps.tz_localize(None).to_period(self.dtype.freq)
            if (periods.start_time == stamps.tz_localize(None)).all():
                return periods
        unit = np.datetime_data(self.dtype)[0] if kind in ("m", "M") else _USUAL_RESOLUTION
        with suppress(ValueError):  # nanoseconds end in 2262
            if unit != "us" and ((typed := stamps.as_unit(unit)) == stamps).all():
                return typed
        return stamps

    def to_wall(self, seconds: np.ndarray) -> np.ndarray:
        """What the zone's clocks show, as datetime64."""
        if not self.zone:
            return _microseconds(seconds).view("M8[us]")
        return self._instants(seconds).tz_localize(None).to_numpy()

    def from_wall(self, wall: np.ndarray) -> np.ndarray:
        """A time that the clocks show twice is the first, and one that they skip is the next that they show."""
        if not self.zone:
            return in_seconds(wall)
        first = np.ones(wall.size, bool)
        stamps = pd.DatetimeIndex(wall.ravel()).tz_localize(
            self.zone, ambiguous=first, nonexistent="shift_forward"
        )
        return in_seconds(stamps.tz_convert(None).to_numpy()).reshape(wall.shape)

    def _instants(self, seconds: np.ndarray) -> pd.DatetimeIndex:
        stamps = pd.DatetimeIndex(_microseconds(seconds).view("M8[us]"))
        return stamps.tz_localize("UTC").tz_convert(self.zone) if self.zone else stamps


def in_seconds(stamps: np.ndarray) -> np.ndarray:
    """The same instant gives the same float at any resolution."""
    return stamps.astype("M8[us]", copy=False).view(np.int64) / 1e6


def zone_name(zone: Any) -> str | None:
    if zone is None:
        return None
    try:
        name = pa.timestamp("s", zone).tz
        pd.Timestamp(0, tz=name)
    except (pa.ArrowException, LookupError, ValueError):  # a zone without a name, such as the machine's own
        return "UTC"
    return "UTC" if name == "+00:00" else name


def _microseconds(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype(np.int64)
