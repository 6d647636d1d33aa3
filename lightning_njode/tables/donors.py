"""Filling the empty cells of context columns, by predictive mean matching among a table's own series."""

import numpy as np
import pandas as pd

from lightning_njode.tables.table import Table

_DONORS = 5
_PENALTY = 1.0


def donors_of(
    table: Table, column: str, empty: np.ndarray, generator: np.random.Generator | None
) -> np.ndarray:
    """For each of the file's rows, the row whose cell it takes, or -1 if the column is empty.

    A context holds from its row on, so a cell that is `empty` takes the latest of its series, or else the first. A
    series without any takes that of one which the other columns show to be like it, with a `generator` at random.
    """
    stamps = table.sources.stamps
    order, series = np.argsort(stamps, kind="stable"), table.series.history.series().numpy()[stamps]
    given = pd.Series(np.arange(len(empty))).where(~empty).iloc[order]
    donors = given.groupby(series[order]).ffill().groupby(series[order]).bfill().sort_index()
    firsts = given.groupby(series[order]).first().reindex(range(len(table.series)))
    having = firsts.notna().to_numpy()
    if having.any() and not having.all():
        firsts[~having] = firsts[having].to_numpy()[_matches(table, column, having, generator)]
    return donors.fillna(pd.Series(firsts.to_numpy()[series])).fillna(-1).to_numpy(int)


def _matches(
    table: Table, column: str, having: np.ndarray, generator: np.random.Generator | None
) -> np.ndarray:
    """For each series that is not `having` the column, the place of its donor among those that are."""
    from scipy.spatial import KDTree  # slow to import

    data, series = table.series, table.series.history.series().numpy()
    values = pd.DataFrame(np.where(data.column("mask"), data.column("values"), np.nan)).groupby(series)
    context = data.static["context"].numpy() if "context" in data.static else None
    if context is None:
        context = pd.DataFrame(data.column("context").numpy()).groupby(series).first().to_numpy()
    own = np.array([name == column or name.startswith(f"{column}=") for name in table.context_names])
    x = pd.DataFrame(
        np.column_stack([values.mean(), values.std(), values.last() - values.first(), context[:, ~own]])
    )
    x = np.column_stack([((x - x.mean()) / x.std()).fillna(0), np.ones(len(x))])
    y = np.nan_to_num(context[having][:, own])
    # A Bayesian bootstrap, so that the draws also differ by what is not known of the regression.
    weights = np.ones(len(y)) if generator is None else generator.exponential(size=len(y))
    weighted = x[having].T * weights
    means = x @ np.linalg.solve(weighted @ x[having] + _PENALTY * np.eye(x.shape[1]), weighted @ y)
    if generator is None:  # the likeliest category, or the number that is nearest to the mean
        return KDTree(y).query(means[~having])[1]
    count = min(_DONORS, len(y))
    nearest = KDTree(means[having]).query(means[~having], range(1, count + 1))[1]
    return nearest[np.arange(len(nearest)), generator.integers(count, size=len(nearest))]
