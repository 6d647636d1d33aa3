"""Daily climate records of the U.S. Historical Climatology Network (Menne et al.)."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from lightning_njode.core import Ragged, Schema, SeriesSet, require
from lightning_njode.datamodules.base import (
    SeriesDataModule,
    Splits,
    cache_folder,
    cached,
    download,
    fit_schema,
)
from lightning_njode.datamodules.ushcn.files import ELEMENTS, read_state_files
from lightning_njode.numerics import marginal_nll
from lightning_njode.tables import Expected, Numbers, Reading, read_cells

URL = (
    "https://raw.githubusercontent.com/edebrouwer/gru_ode_bayes/ddd0b34e884dbee1c09b6a3927d1e9ab10443af8/"
    "gru_ode_bayes/datasets/Climate/small_chunked_sporadic.csv"
)
SHA256 = "671eb8d121522e98891c84197742a6c9e9bb5015e42b328a93ebdf2cfd393ecf"
_DAY = 200 / 1461  # four years span [0, 200]
_LAST_FED, _KEPT = 150.0, 0.05
_YEAR = 365.25 * _DAY
_CALENDAR = ("year_sin", "half_year_sin", "year_cos", "half_year_cos")


class USHCNDataModule(SeriesDataModule):
    """From three years of sparse records, forecast the next 3 rows (`test`) and up to 300 (`test_300`).

    The source is De Brouwer et al.'s benchmark file, or raw state files. Those are made into the same
    task: four-year windows, a seeded 5 % subsample, and values standardised on the training set. Their
    split is by period, for all stations at once, with the latest windows as the test set.

    Args:
        path: The benchmark's .csv, a raw state file, or a folder of those. By default the benchmark file
            is downloaded.
        fold: Which of the benchmark's five published splits to use.
        window: Cut training series into pieces of this many rows, which makes slow models' steps cheaper.
        calendar: Give the time of year as context: the sine and cosine of the year and of the half year.
        url: Where to download the benchmark file from.
        sha256: Its hash.
    """

    def __init__(
        self,
        path: str | None = None,
        *,
        fold: int = 0,
        window: int | None = None,
        calendar: bool = False,
        url: str = URL,
        sha256: str = SHA256,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require(0 <= fold < 5, f"fold must be from 0 to 4; got {fold}.")
        require(window is None or window > 1, f"window must be at least 2 rows; got {window}.")
        self.path, self.fold, self.window, self.url, self.sha256 = path, fold, window, url, sha256
        self.calendar = calendar
        self.is_raw = path is not None and ".csv" not in Path(path).suffixes

    def prepare_data(self) -> None:
        if self._loaded is None:
            self._raw_entries() if self.is_raw else self._benchmark_file()

    def load(self) -> tuple[Schema, Splits]:
        parts = self._from_raw() if self.is_raw else self._from_benchmark()
        train, val, test = map(_with_calendar, parts) if self.calendar else parts
        context = _CALENDAR if self.calendar else ()
        return fit_schema(train, ELEMENTS, context=context, time_unit=25.0), {
            "train": train.in_windows(self.window) if self.window else train,
            "val": val.held_out(_LAST_FED, 30),  # three rows would be too few to choose a checkpoint by
            "test": test.held_out(_LAST_FED, 3),
            "test_300": test.held_out(_LAST_FED, 300),
        }

    def baseline_scores(self, split: str) -> dict[str, float]:
        """A Gaussian for each channel and month of the year. The benchmark file has no dates."""
        targets = self.splits[split].targets
        if not self.is_raw or targets is None:
            return {}
        known, asked = _by_month(self.splits["train"].history), _by_month(targets)
        fitted = known.groupby(["month", "channel"])["value"].agg(["mean", "var"])
        asked = asked.join(fitted, on=["month", "channel"]).fillna({"mean": 0.0, "var": 1.0})
        x, mean, variance = (torch.tensor(asked[name].to_numpy()) for name in ("value", "mean", "var"))
        nll = marginal_nll(x, torch.ones_like(x), mean, variance.clamp(min=1e-3))  # summer never has snow
        return {"climatology_mse": float(((x - mean) ** 2).mean()), "climatology_nll": float(nll.mean())}

    def _benchmark_file(self) -> Path:
        return Path(self.path) if self.path else download(self.url, cache_folder() / "ushcn.csv", self.sha256)

    def _from_benchmark(self) -> list[SeriesSet]:
        stations = read_benchmark(self._benchmark_file())
        return [stations.take(part) for part in published_split(len(stations), self.fold)]

    def _raw_entries(self) -> dict[str, np.ndarray]:
        path = Path(str(self.path))
        files = sorted(path.glob("state*.txt*")) if path.is_dir() else [path]
        require(
            files and files[0].exists(),
            f"{path} has no state file such as state17_ME.txt.gz. Check --data.path.",
        )
        return cached("ushcn-1", files, lambda: read_state_files(files))

    def _from_raw(self) -> list[SeriesSet]:
        entries = pd.DataFrame(self._raw_entries()).sort_values(["station", "day", "channel"])
        entries = entries[np.random.default_rng(self.seed).random(len(entries)) < _KEPT]
        days = entries["day"].to_numpy().astype("datetime64[D]")
        start = (days.astype("datetime64[Y]").astype(int) - 1) // 4 * 4 + 1  # the leap year is the second
        entries = entries.assign(
            year=start + 1970, time=(days - start.astype("datetime64[Y]")).astype(int) * _DAY
        )
        rows = entries.pivot_table("value", ["station", "year", "time"], "channel").reindex(columns=range(5))
        times = rows.index.get_level_values("time").to_series(index=rows.index).groupby(["station", "year"])
        rows = rows[(times.transform("min") <= _LAST_FED) & (times.transform("max") > _LAST_FED)]
        keys = rows.index.to_frame()
        ids, series = np.unique(keys["station"].astype(np.int64) * 10_000 + keys["year"], return_inverse=True)
        years = ids % 10_000
        require(
            len(set(years)) >= 3,
            f"{self.path} covers too few years. It takes three four-year periods to split.",
        )
        periods = np.unique(years)
        test_from = max(np.quantile(years, 0.8, method="higher"), periods[2])
        val_from = np.clip(
            np.quantile(years, 0.65, method="higher"), periods[1], periods[periods < test_from][-1]
        )
        training = rows[keys["year"] < val_from]
        scaled = (rows - training.mean()) / training.std().replace(0, 1)
        columns = {"values": scaled.fillna(0).to_numpy(np.float32), "mask": scaled.notna().to_numpy()}
        windows = SeriesSet(
            Ragged.of(series, len(ids), times=keys["time"].to_numpy(), **columns), {"ids": torch.tensor(ids)}
        )
        return [
            windows.take(np.flatnonzero(np.digitize(years, [val_from, test_from]) == part))
            for part in range(3)
        ]


def published_split(stations: int, fold: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Training, validation and test positions, as the benchmark's authors drew them."""
    rng = np.random.RandomState(432)
    for _ in range(fold + 1):
        test, rest = np.split(rng.permutation(stations), [-(-stations // 10)])
        val, train = np.split(rest[rng.permutation(len(rest))], [-(-len(rest) // 5)])
    return train, val, test


def read_benchmark(path: Path) -> SeriesSet:
    cells = read_cells(path, Reading(Expected(["ID", "Time"])))
    names = ["ID", "Time", *(f"{kind}_{i}" for kind in ("Value", "Mask") for i in range(5))]
    numbers = Numbers(cells, names, None, [])
    table = np.stack([numbers(name) for name in names], 1)
    for name, column in zip(names, table.T, strict=True):
        if np.isnan(column).any():
            cells.fail(name, np.isnan(column), "the cell is empty. Restore the benchmark file.")
    table[:, 1] = table[:, 1].round(6)  # 150.00000000000003 belongs to the history
    table = table[np.lexsort((table[:, 1], table[:, 0]))]
    ids, series = np.unique(table[:, 0].astype(np.int64), return_inverse=True)
    history = Ragged.of(
        series, len(ids), times=table[:, 1], values=table[:, 2:7].astype(np.float32), mask=table[:, 7:] > 0
    )
    return SeriesSet(history, {"ids": torch.from_numpy(ids)})


def _with_calendar(series: SeriesSet) -> SeriesSet:
    """With the `_CALENDAR` of each row as its context. All series start at the same time of year."""
    columns = series.history.columns
    phase = 2 * torch.pi * columns["times"] / _YEAR
    angles = torch.stack([phase, 2 * phase], -1)
    context = torch.cat([angles.sin(), angles.cos()], -1).float()
    return replace(series, history=replace(series.history, columns=columns | {"context": context}))


def _by_month(rows: Ragged) -> pd.DataFrame:
    """Observed entries with their month. Every window starts like 1971, a year before a leap year."""
    times, values, mask = (
        rows.columns[name][rows.rows().unique()].numpy() for name in ("times", "values", "mask")
    )
    dates = np.datetime64("1971-01-01") + np.round(times / _DAY).astype(int)
    row, channel = mask.nonzero()
    return pd.DataFrame(
        {
            "month": dates.astype("datetime64[M]").astype(int)[row] % 12,
            "channel": channel,
            "value": values[mask],
        }
    )
