"""What a model is told about a table: the roles, the scaling, the horizon and the seasons."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lightning_njode.core import DAY, YEAR, Schema, Season, SeriesSet, fingerprint, require
from lightning_njode.datamodules.base import fit_schema
from lightning_njode.tables import Table, among, read_span

_MOST_BINS = 366


def schema_of(table: Table, train: SeriesSet, horizon: Any, periods: Sequence[Any]) -> Schema:
    """`horizon` and `periods` are as the user gave them."""
    layout, names, dates = table.layout, table.layout.channels or [], table.clock.dates
    schema = fit_schema(
        train,
        names,
        controls=table.control_names,
        doses=table.dose_names,
        context=table.context_names,
        known=table.known_names,
        log=[name for name in names if among(name, layout.log_columns)],
        longest_gap=float(table.series.gaps().max()),
        table=layout.to_dict(),
        partial=len(names) > 1 or bool(table.control_names or table.dose_names or table.context_names),
        horizon=None if horizon is None else read_span("horizon", horizon, dates),
        seasons=_seasons(table, [read_span("seasons", period, dates) for period in periods]),
        learnt_from=fingerprint(train),
    )
    gaps = _measured_gaps(train)
    require(
        schema.horizon is None or not len(gaps) or gaps.min() <= schema.horizon * (1 + 1e-9),
        f"{table.source}: no two measurements of a series are within the horizon, {horizon}. Lengthen it.",
    )
    channels = tuple(
        replace(
            v, scored=not among(v.name, layout.input_columns), fed=not among(v.name, layout.output_columns)
        )
        for v in schema.channels
    )
    return replace(schema, channels=channels)


def _measured_gaps(data: SeriesSet) -> np.ndarray:
    measured = data.column("mask").any(-1)
    return data.column("times")[measured].diff()[data.history.series()[measured].diff() == 0].numpy()


def _seasons(table: Table, named: list[float]) -> tuple[Season, ...]:
    """The named periods, and those of the calendar that the table's times resolve and span."""
    times, gaps = table.series.column("times"), _measured_gaps(table.series)
    if not len(gaps):
        return ()
    grid = gaps[gaps <= 1.15 * np.quantile(gaps, 0.02, method="lower")].mean()  # months count as one length
    for period in named:
        require(
            period > 1.5 * grid, "seasons: a period must be at least two of the table's steps. Leave it out."
        )
    span, typical = float(times.max() - times.min()), np.median(gaps)
    found = [
        p
        for p in (DAY, 7 * DAY, YEAR)
        if table.clock.dates and max(1.9 * grid, 1.1 * typical) < p < span / 1.2
    ]
    # Twelve months or 365 days is the calendar's year.
    periods = {YEAR if table.clock.dates and abs(p - YEAR) < 2 * DAY else p for p in named} | set(found)
    sample = times[:: len(times) // 50_000 + 1]
    return tuple(_aligned(period, grid, sample, table) for period in sorted(periods))


def _aligned(period: float, grid: float, times: torch.Tensor, table: Table) -> Season:
    yearly, bins = table.clock.dates and period == YEAR, max(round(period / grid), 2)
    if yearly and bins > 300:
        bins = 366
    while bins > _MOST_BINS:  # halving keeps a grid's rows on centres or edges
        bins = -(-bins // 2)
    season = Season(period, bins, 0.0, yearly, table.clock.zone)
    turns = torch.exp(2j * torch.pi * bins * season.phase(times)).mean()
    return replace(season, offset=float(turns.angle()) / (2 * np.pi * bins))
