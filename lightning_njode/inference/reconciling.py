"""Making the forecasts of a hierarchy add up, by MinT with a diagonal covariance (Wickramasuriya et al., 2019).

With b the series' own forecasts, t those of the totals, and A the totals' members:

    reconciled b = b + W_b A' (A W_b A' + W_t)^-1 (t - A b)

W_b holds the series' variances, which held-out errors have calibrated for each series and lead. A total's own error
and that of its members' sum are nearly the same error, which a diagonal cannot say. Between two such forecasts the
surer should decide almost alone. So with r the total's variance over that of the sum, at the held-out errors'
correlation between series, W_t is its members' mean variance times r^4. Where r is about 1 the total hands its
difference down. Where the members know more, as of their own prices, it becomes their sum, and is as sure.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from lightning_njode.core import Schema, require
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import Queries, Table, holidays_at, mean_over, members_in, spans_of

_OF_THE_DISTRIBUTION = r"^(lower|upper|q\d.*)$"
_POWER = 4  # of r. From 1 to 4 did alike on earlier years of public hierarchies


def for_every_series(asked: Queries) -> Queries:
    """Each time that is asked, for all series that run then. Known values pass between totals and their members."""
    table, members = asked.table, members_in(asked.table)
    require(
        len(asked.scenarios()) == 1,
        "The queries give one id and time different known values, but totals follow one plan. Ask once for each.",
    )
    times, place = np.unique(asked.times, return_inverse=True)
    first, last = (own[: members.shape[1], None] for own in spans_of(table.series))
    running = (first <= times) & (times <= last)
    running[asked.series[own := asked.series < len(running)], place[own]] = True
    series, when = np.concatenate([running, members @ running > 0]).nonzero()
    if asked.known is None:
        return Queries(table, series, times[when])
    given = np.full((len(table.series), len(times), len(table.known_names)), np.nan)
    given[asked.series, place] = asked.known
    for name, days in holidays_at(table.layout, table.clock, times).items():
        given[..., table.known_names.index(name)] = days
    own, totals = np.split(given.reshape(len(given), -1), [len(running)])
    own[:] = np.where(np.isnan(own), mean_over(members.T.tocsr(), totals), own)
    totals[:] = np.where(np.isnan(totals), mean_over(members, own), totals)
    return Queries(table, series, times[when], given[series, when])


def from_the_last_origin(asked: Queries) -> Queries:
    """A horizon counts from the table's last measurement, and not from each series' own."""
    latest = asked.series == asked.series[asked.times.argmax()]
    known = None if asked.known is None else asked.known[latest]
    return for_every_series(
        asked._replace(series=asked.series[latest], times=asked.times[latest], known=known)
    )


def reconciled(rows: pd.DataFrame, table: Table, model: Forecaster) -> pd.DataFrame:
    """Rows with the provisional columns `series` and `at`. Each distribution moves with its mean."""
    rows, spread = rows.reset_index(drop=True), list(rows.filter(regex=_OF_THE_DISTRIBUTION))
    before, narrowing = rows["mean"].to_numpy(float), np.ones(len(rows))
    mean, floored = before.copy(), _never_negative(rows, table)
    for group in _groups(rows, table, model):
        mean[group.rows] = group.means(before[group.rows], floored[group.rows[0]])
        narrowing[group.rows] = group.narrowing
    moved = mean[:, None] + narrowing[:, None] * (rows[spread].to_numpy() - before[:, None])
    moved = np.where(floored[:, None], moved.clip(min=0), moved)
    moved = np.where(_counted(rows, model.schema)[:, None], moved.round(), moved)
    return rows.assign(mean=mean, std=rows["std"] * narrowing, **dict(zip(spread, moved.T, strict=True)))


def reconciled_paths(rows: pd.DataFrame, table: Table, model: Forecaster, count: int) -> pd.DataFrame:
    """For `count` successive rows of each entry, with the `mean` and `std` of its forecast, which are dropped."""
    entries, values = (
        rows.iloc[::count].reset_index(drop=True),
        rows["value"].to_numpy(float).reshape(-1, count).copy(),
    )
    before = entries["mean"].to_numpy(float)
    floored, counted = _never_negative(entries, table), _counted(entries, model.schema)
    for group in _groups(entries, table, model):
        own, first = group.rows, group.rows[0]
        mean = group.means(before[own], floored[first])
        # The larger totals keep their own spread, and hand it down.
        spread = group.narrowing[:, None] * (values[own] - before[own, None])
        deviations = group.projected(spread, group.variance * (group.narrowing / group.sizes) ** 2)
        paths = mean[: len(deviations), None] + deviations
        paths = paths.clip(min=0) if floored[first] else paths
        values[own] = group.with_sums(paths.round() if counted[first] else paths)
    return rows.drop(columns=["mean", "std"]).assign(value=values.ravel())


class _Group:
    """The `rows` of one variable, origin and time: first the series' own, and then the totals of these `members`."""

    def __init__(
        self, rows: np.ndarray, members: sparse.csr_array, std: np.ndarray, correlation: float
    ) -> None:
        """A model without a `std` weighs all alike."""
        self.rows, self.members, count = rows, members, members.shape[1]
        self.sizes = np.r_[np.ones(count), members.sum(1)]
        std = np.nan_to_num(std, nan=1)
        std = std + 1e-6 * (std.max() or 1)
        self.variance, independent = std**2, self.with_sums(std[:count] ** 2)
        ratio = self.variance / (independent + correlation * (self.with_sums(std[:count]) ** 2 - independent))
        self.weights = independent / self.sizes * ratio.clip(min=0.1) ** _POWER
        self.narrowing = ratio.clip(min=1) ** -0.5

    def means(self, mean: np.ndarray, floored: bool) -> np.ndarray:
        own = self.projected(mean[:, None], self.weights)
        return self.with_sums(own.clip(min=0) if floored else own)[:, 0]

    def projected(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The series' own part of `x` [rows, columns], reconciled."""
        members, count = self.members, self.members.shape[1]
        spreading = sparse.diags_array(weights[:count]) @ members.T
        system = members @ spreading + sparse.diags_array(weights[count:])
        return x[:count] + spreading @ splu(system.tocsc()).solve(x[count:] - members @ x[:count])

    def with_sums(self, own: np.ndarray) -> np.ndarray:
        return np.concatenate([own, self.members @ own])


def _groups(rows: pd.DataFrame, table: Table, model: Forecaster) -> Iterator[_Group]:
    members, series, std = members_in(table), rows["series"].to_numpy(), rows["std"].to_numpy(float)
    names = model.schema.names["channels"]
    correlations = model.dependence["between_series"] if model.dependence else [1.0] * len(names)
    count = members.shape[1]
    for places in rows.groupby(
        [name for name in ("variable", "origin", "at") if name in rows]
    ).indices.values():
        own, totals = places[series[places] < count], places[series[places] >= count]
        among = members[series[totals] - count][:, series[own]]
        if (filled := among.sum(1) > 0).any():
            used, channel = np.r_[own, totals[filled]], names.index(rows["variable"].iloc[places[0]])
            yield _Group(used, among[filled], std[used], correlations[channel])


def _never_negative(rows: pd.DataFrame, table: Table) -> np.ndarray:
    negative = (table.series.column("mask") & (table.series.column("values") < 0)).any(0).numpy()
    return ~rows["variable"].isin(np.array(table.layout.channels)[negative]).to_numpy()


def _counted(rows: pd.DataFrame, schema: Schema) -> np.ndarray:
    return rows["variable"].isin([channel.name for channel in schema.channels if channel.count]).to_numpy()
