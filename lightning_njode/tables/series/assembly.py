"""The columns of the series: measurements, controls, doses and context at each stamp."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from lightning_njode.core import Ragged, SeriesSet
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.columns.variables import Variables
from lightning_njode.tables.dosing import Inputs
from lightning_njode.tables.layout import EMPTY, Format, Layout
from lightning_njode.tables.series.holidays import holidays_at, with_holidays_settled
from lightning_njode.tables.series.keys import Keys
from lightning_njode.tables.series.measurements import measurements
from lightning_njode.tables.series.repeats import Stamps
from lightning_njode.tables.series.totals import Totals
from lightning_njode.tables.table import Table

log = logging.getLogger(__name__)


def assemble(
    variables: Variables, keys: Keys, stamps: Stamps, regimen: tuple[Inputs, ...], totals: Totals | None
) -> Table:
    """The series, with a layout that holds what later tables must match."""
    layout, source, clock, starts = variables.layout, variables.cells.source, keys.clock, keys.starts()
    measured, sources = measurements(variables, stamps, totals)
    columns = {"times": stamps.times, **measured, **_controls_and_doses(variables, stamps, regimen)}
    if variables.training and layout.holidays is not None:
        layout = with_holidays_settled(layout, clock, stamps.times)
    known, known_levels = _known(variables, stamps)
    known |= holidays_at(layout, clock, stamps.times)
    if known:
        columns["known"] = np.stack(list(known.values()), 1)
    features, levels = variables.features(layout.context_columns)
    static = {}
    if features:
        context = _context(features, keys, starts, stamps, source)
        if len(context) == len(starts):
            static["context"] = torch.tensor(context)
        else:
            columns["context"] = context
    layout = replace(
        layout,
        levels=levels | known_levels,
        dates=clock.dates,
        zone=clock.zone,
        unit=clock.unit,
        format=_for_later_tables(layout, clock),
        rhythm=totals.rhythm if totals else None,
        shared_stamps=totals.shared_stamps if totals else layout.shared_stamps,
        skipped_rows=dict(variables.cells.skipped) if isinstance(layout.format.skip_rows, list) else {},
    )
    return Table(
        series=SeriesSet(Ragged.of(stamps.series, len(starts), **columns), static),
        layout=layout,
        source=source,
        ids=keys.ids,
        names=keys.names,
        clock=clock,
        context_names=list(features),
        known_names=list(known),
        people=keys.people,
        starts=starts,
        sources=sources,
    )


def _for_later_tables(layout: Layout, clock: Clock) -> Format:
    """Without what belongs to this file alone, and with the zone whose days the periods and holidays follow."""
    spelling = layout.format
    if (layout.total_per or layout.holidays) and "/" in (clock.zone or ""):
        spelling = replace(spelling, time_zone=clock.zone)
    top = spelling.skip_rows if isinstance(spelling.skip_rows, int) else None
    return replace(spelling, day_first=clock.day_first, decimal=None, sheet=None, skip_rows=top)


def _known(variables: Variables, stamps: Stamps) -> tuple[dict[str, np.ndarray], dict[str, list[str]]]:
    """An empty cell does not take back the category that another row of its stamp names."""
    features, levels = variables.features(variables.layout.known_columns)
    for column in (column for column, own in levels.items() if EMPTY in own):
        empty = features[f"{column}={EMPTY}"]
        overruled = (empty == 1) & (stamps.total(empty == 0) > 0)[stamps.of_row]
        for level in levels[column]:
            features[f"{column}={level}"][overruled] = np.nan
    return {name: stamps.last(feature) for name, feature in features.items()}, levels


def _controls_and_doses(
    variables: Variables, stamps: Stamps, written_out: tuple[Inputs, ...]
) -> dict[str, np.ndarray]:
    """The controls and the doses, in the order of their names."""
    layout, records = variables.layout, {}
    if layout.dosing:
        groups = (layout.dosing.bolus_names, stamps.total), (layout.dosing.infusion_names, stamps.running)
        for (names, merge), inputs, places in zip(groups, written_out, stamps.of_extra, strict=True):
            for route, name in enumerate(names):
                records[name] = merge(inputs.size[inputs.route == route], places[inputs.route == route])
    return {
        group: np.stack(
            [records[name] if name in records else merge(variables.covariate(name)) for name in names], 1
        )
        for group, names, merge in (
            ("control", layout.control_names, stamps.held),
            ("dose", layout.dose_names, stamps.total),
        )
        if names
    }


def _context(
    features: dict[str, np.ndarray], keys: Keys, starts: np.ndarray, stamps: Stamps, source: str
) -> np.ndarray:
    """A row for each series if nothing changes within any, and else one for each stamp."""
    firsts = np.searchsorted(stamps.series, np.arange(len(starts)))
    # What a series' first row says holds in its run-in too, and a later occasion starts with what was known.
    places = np.where(keys.times == starts[keys.series], firsts[keys.series], stamps.of_row)
    context = pd.DataFrame({name: stamps.held(feature, places) for name, feature in features.items()})
    if keys.people[-1] + 1 < len(starts):
        context = context.groupby(keys.people[stamps.series]).ffill()
    by_series = context.groupby(stamps.series)
    # A value that is first given in a later row must not reach back to the series' start.
    known = by_series.count()
    changes = (by_series.max() > by_series.min()) | ((known > 0) & known.lt(by_series.size(), axis=0))
    if not changes.any(axis=None):
        return by_series.first().reindex(range(len(starts))).to_numpy()
    log.info(
        f"{source}: {changes.any().idxmax()!r} changes or starts late in a series, so it holds from its row on."
    )
    return context.to_numpy()
