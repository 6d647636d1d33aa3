"""Real tables, and how each is cut into a training table and forecasting questions."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

DAY = 86_400.0


@dataclass
class Task:
    """`new`: forecast series that training never saw. `future`: forecast known series past the training data."""

    file: Path
    kind: str
    id: list[str]
    time: str | Callable[[pd.DataFrame], pd.Series]
    values: list[str]
    horizon: float | str  # in the time column's unit, or a duration for dates
    context: list[str] = field(default_factory=list)
    keep: float = 1.0  # each value is kept with this probability, which makes a regular table irregular

    @property
    def reach(self) -> float:
        return (
            pd.Timedelta(self.horizon.replace("d", "D")).total_seconds()
            if isinstance(self.horizon, str)
            else self.horizon
        )

    def table(self) -> pd.DataFrame:
        """The columns `id`, `time`, the values and the context."""
        raw = pd.read_csv(self.file, low_memory=False)
        frame = raw[self.values + self.context].copy()
        frame["id"] = raw[self.id].astype(str).agg("/".join, axis=1) if self.id else "all"
        frame["time"] = raw[self.time] if isinstance(self.time, str) else self.time(raw)
        kept = np.random.default_rng(0).random(frame[self.values].shape) < self.keep
        frame[self.values] = frame[self.values].astype(float).where(kept)
        frame = frame.dropna(subset=self.values, how="all").drop_duplicates(["id", "time"])
        return frame.sort_values(["id", "time"], ignore_index=True)

    def cut(self) -> tuple[pd.DataFrame, list[tuple[pd.DataFrame, pd.DataFrame]]]:
        """The training table, and pairs of a history and the rows that follow it."""
        frame = self.table()
        t = seconds(frame.time)
        if self.kind == "new":
            ids = frame.id.unique()
            tested = frame.id.isin(np.random.default_rng(1).permutation(ids)[: round(0.3 * len(ids))])
            rank, count = frame.groupby("id").cumcount(), frame.groupby("id").id.transform("size")
            pasts = [tested & (rank < np.ceil(share * count)) for share in (0.25, 0.5, 0.75)]
            origins = [t.where(past).groupby(frame.id).transform("max") for past in pasts]
            train = frame[~tested]
        else:
            end = min(t.quantile(0.85, interpolation="lower"), t.max() - self.reach)
            origins = np.unique(np.linspace(end, t.max() - self.reach, 12))
            origins = [t[t <= origin].max() for origin in origins]
            pasts, train = [t <= origin for origin in origins], frame[t <= end]
        pairs = []
        for past, origin in zip(pasts, origins, strict=True):
            later = (t > origin) & (t <= origin + self.reach) & frame.id.isin(frame.id[past])
            if self.kind == "future":
                later &= frame.id.isin(train.id)
            if later.any():
                pairs.append((frame[past & frame.id.isin(frame.id[later])], frame[later]))
        return train, pairs


def seconds(time: pd.Series) -> pd.Series:
    return (time - pd.Timestamp(0)).dt.total_seconds() if time.dtype.kind == "M" else time.astype(float)


def stamp(column: str) -> Callable[[pd.DataFrame], pd.Series]:
    return lambda raw: pd.to_datetime(raw[column], utc=True).dt.tz_localize(None)


def _file(name: str) -> Path:
    return Path("arena", f"{name}.csv.gz")


LABS = ["bili", "chol", "albumin", "alk.phos", "ast", "platelet", "protime"]
TASKS = {
    "liver": Task(Path("tables/pbcseq.csv"), "new", ["id"], "day", LABS, 1100, ["age", "sex"]),
    "chicks": Task(_file("ChickWeight"), "new", ["Chick"], "Time", ["weight"], 10, ["Diet"]),
    "milk": Task(_file("Milk"), "new", ["Cow"], "Time", ["protein"], 6, ["Diet"]),
    "seizures": Task(_file("epil"), "new", ["subject"], "period", ["y"], 3, ["trt", "base", "age"]),
    "wages": Task(
        _file("nlswork"), "new", ["idcode"], "year", ["ln_wage", "hours", "tenure"], 6, ["birth_yr", "grade"]
    ),
    "countries": Task(_file("gapminder"), "future", ["country"], "year", ["lifeExp", "pop", "gdpPercap"], 10),
    "housing": Task(
        _file("txhousing"),
        "future",
        ["city"],
        lambda raw: pd.to_datetime(raw[["year", "month"]].assign(day=1)),
        ["sales", "median", "listings"],
        "366d",
    ),
    "power": Task(_file("vic_elec"), "future", [], stamp("Time"), ["Demand", "Temperature"], "2d", keep=0.3),
    "births": Task(_file("Births"), "future", [], stamp("date"), ["births"], "28d", keep=0.5),
    "weather": Task(
        _file("Weather"),
        "future",
        ["city"],
        stamp("date"),
        ["avg_temp", "avg_humidity", "avg_hg"],
        "21d",
        keep=0.6,
    ),
    "shares": Task(_file("gafa_stock"), "future", ["Symbol"], stamp("Date"), ["Close", "Volume"], "21d"),
}
