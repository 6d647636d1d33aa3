"""Rows that come again in a later table: sent twice, or corrected."""

import logging

import numpy as np
import pandas as pd

from lightning_njode.tables.layout import Layout
from lightning_njode.tables.series.parsed import Columns
from lightning_njode.tables.series.repeats import Stamps

log = logging.getLogger(__name__)

_BY_CHANCE = 0.1  # the share of a table's rows that equal another of them, above which copies prove nothing


def adds_up(layout: Layout) -> bool:
    """Whether a further value for an id and a time joins the earlier ones. Otherwise it takes their place."""
    if layout.repeats is None:
        return layout.total_per is not None and layout.shared_stamps
    return layout.repeats != "last"


def digest_of(rows: Columns) -> int:
    """The same for the same rows in any order."""
    return int(_hashes(rows).sum() >> np.uint64(1))


def without_replaced(held: Columns, new: Columns, layout: Layout, source: str) -> Columns:
    """The `held` rows, less the values and doses that the `new` ones give again for the same id and time.

    Other inputs need no clearing, since the last one counts.
    """
    latest = np.full(new["series"].max() + 1, -np.inf)
    shared = held["series"] < len(latest)
    np.maximum.at(latest, held["series"][shared], held["time"][shared])
    if (new["time"] > latest[new["series"]]).all() or (adds_up(layout) and not _is_new_version(held, new)):
        return held
    stamps = Stamps(*(np.concatenate([held[name], new[name]]) for name in ("series", "time")))
    earlier, later = np.split(stamps.of_row, [len(held["time"])])
    held, corrected = dict(held), 0
    for name in [
        *(f"value:{own}" for own in layout.channels or ()),
        *(f"input:{own}" for own in layout.dose_names),
    ]:
        given = ~np.isnan(new[name])
        replaced = ~np.isnan(held[name]) & np.isin(earlier, later[given])
        old = np.bincount(earlier[replaced], held[name][replaced], len(stamps))
        fresh = np.bincount(later[given], new[name][given], len(stamps))
        corrected += int((~np.isclose(old, fresh))[np.unique(earlier[replaced])].sum())
        held[name] = np.where(replaced, np.nan, held[name])
    if corrected:
        log.warning(
            f"{source}: {corrected:,} values differ from those of an earlier update, and replace them."
        )
    return held


def _is_new_version(held: Columns, new: Columns) -> bool:
    """Whether most of the `new` rows are copies of `held` ones, though rows are seldom alike by chance."""
    hashes = _hashes(new)
    alike = 1 - len(np.unique(hashes)) / len(hashes)
    return alike <= _BY_CHANCE and np.isin(hashes, _hashes(held)).mean() > 0.5


def _hashes(rows: Columns) -> np.ndarray:
    hashes = np.zeros(len(rows["time"]), np.uint64)
    for name in sorted(rows.keys() - {"number"}):
        bits = np.nan_to_num(rows[name].astype(float) + 0.0, nan=np.inf).view(np.uint64)
        hashes = pd.util.hash_array(hashes ^ bits)
    return hashes
