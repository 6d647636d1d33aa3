"""Local times around a change of the clocks, which skips an hour in spring and repeats one in autumn."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lightning_njode.tables.cells import MISSING, Cells, as_text


def in_utc(stamps: np.ndarray, zone: str, cells: Cells, time: list[str], apart: Sequence[str]) -> np.ndarray:
    """The `stamps` of the rows of `cells`, with NaT for those that the table does not settle.

    A time that a series has twice in the repeated hour is first the earlier instant, in the direction of the file.
    A time that the clocks skip may have a row without values, which joins the next.
    """
    wall = pd.DatetimeIndex(stamps)
    placed = wall.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None).to_numpy(copy=True)
    if not len(rows := np.flatnonzero(np.isnat(placed))):
        return placed
    earlier, later = (
        wall[rows].tz_localize(zone, np.full(len(rows), summer), "shift_forward").tz_convert(None).to_numpy()
        for summer in (True, False)
    )
    keys, own = [name for name in map(cells.find, apart) if name], cells.frame.iloc[rows]
    twins = pd.Series(rows).groupby([stamps[rows], *(own[name].to_numpy() for name in keys)], dropna=False)
    steps = np.diff(stamps).astype(np.int64)
    newest_first = (steps < 0).sum() > (steps > 0).sum()
    paired = (earlier != later) & (twins.transform("size") == 2).to_numpy()
    placed[rows[paired]] = np.where((twins.cumcount() == 0).to_numpy() != newest_first, earlier, later)[
        paired
    ]

    others = own.drop(columns=[*keys, *filter(None, map(cells.find, time))])
    empty = np.ones(len(rows), bool)
    for _, column in others.items():
        empty &= as_text(column).str.lower().isin(["", *MISSING]).to_numpy()
    skipped = (earlier == later) & empty & (others.shape[1] > 0)
    placed[rows[skipped]] = earlier[skipped]
    return placed
