"""From the readings of meters and angles to the continuous values that a model sees, and back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.core import Angle, Batch, Forecast, Meter, SeriesSet, measured

_OF_THE_FORECAST = r"lower|upper|q\d.*"
_OF_THE_TABLE = ["observed", "last_value", "seasonal_naive", "value"]

Dial = Meter | Angle


@dataclass(frozen=True)
class Readings:
    """A `Labeller` that also knows how to give values as their table does.

    Attributes:
        label: Gives the id and time columns, as a DataFrame or by name.
        names: Of all channels.
        dials: By channel.
        offsets: For the same channels, the `series`, `time` and `offset` wherever that changes, in order of time.
    """

    label: Callable[[np.ndarray, np.ndarray], Any]
    names: Sequence[str]
    dials: Mapping[int, Dial]
    offsets: Mapping[int, pd.DataFrame]

    def __call__(self, series: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(self.label(series, times), copy=False)

    @property
    def angles(self) -> list[str]:
        return [self.names[channel] for channel, dial in self.dials.items() if isinstance(dial, Angle)]

    def as_read(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Results, in order of `series` and time `at`. A meter is read as it stood at the origin.

        An angle's quantiles move with its mean, so they keep their order and may pass the ends of the turn.
        """
        rows = rows.copy()
        spread, readings = (
            list(rows.filter(regex=f"^({_OF_THE_FORECAST})$")),
            list(rows.filter(_OF_THE_TABLE)),
        )
        for channel, dial in self.dials.items():
            own = rows[chosen := rows["variable"] == self.names[channel]].copy()
            if isinstance(dial, Meter):
                if "path" in own:
                    own["value"] = own.groupby(["series", "path"])["value"].cummax()
                shift = self._offset(
                    channel, own["series"].to_numpy(), own.get("origin", own["at"]).to_numpy()
                )
                own[readings] = own[readings].sub(shift, axis=0)
            else:
                own[readings] = dial.wrapped(own[readings].to_numpy())
                centre = own["mean" if "mean" in own else "value"].to_numpy()
                shift = centre - dial.wrapped(centre)
            if "mean" in own:
                own[["mean", *spread]] = own[["mean", *spread]].sub(shift, axis=0)
            rows[chosen] = own
        return rows

    def as_drawn(
        self, batch: Batch, forecast: Forecast, paths: pd.DataFrame | None
    ) -> tuple[Batch, Forecast, pd.DataFrame | None]:
        """Still continuous, but shifted so that each series' last value is its reading. On the CPU."""
        if not self.dials or batch.ids is None:
            return batch, forecast, paths
        shifts, ids = torch.zeros_like(batch.values[:, :1]), batch.ids.numpy()
        for channel in self.dials:
            last = batch.times.where(batch.mask[..., channel], -torch.inf).amax(1).numpy()
            shifts[:, 0, channel] = torch.tensor(self._offset(channel, ids, last))
        if paths is not None:
            places = (
                pd.Index(ids).get_indexer(paths["series"]),
                pd.Index(self.names).get_indexer(paths["variable"]),
            )
            paths = paths.assign(value=paths["value"] - shifts[:, 0].numpy()[places])
        targets = batch.targets and replace(batch.targets, values=batch.targets.values - shifts)
        return replace(batch, values=batch.values - shifts, targets=targets), forecast.shifted(-shifts), paths

    def _offset(self, channel: int, series: np.ndarray, times: np.ndarray) -> np.ndarray:
        asked = pd.DataFrame({"series": series.astype(np.int64), "time": times}).sort_values("time")
        found = pd.merge_asof(asked, self.offsets[channel], on="time", by="series")
        return found["offset"].fillna(0).to_numpy()[np.argsort(asked.index)]


def made_continuous(data: SeriesSet, dials: Mapping[int, Dial]) -> tuple[SeriesSet, dict[int, pd.DataFrame]]:
    """The series as a model sees them, and the offsets that `Readings` takes."""
    if not dials:
        return data, {}
    values, changes = data.history.columns["values"].clone(), {}
    for channel, dial in dials.items():
        own = measured(data, channel)
        offsets = dial.offsets(own.values, own.times, own.series)
        values.numpy()[own.rows, channel] += offsets
        new = (np.diff(own.series, prepend=-1) != 0) | (np.diff(offsets, prepend=0) != 0)
        columns = {"series": own.series[new], "time": own.times[new], "offset": offsets[new]}
        changes[channel] = pd.DataFrame(columns).sort_values("time")
    return replace(
        data, history=replace(data.history, columns=data.history.columns | {"values": values})
    ), changes
