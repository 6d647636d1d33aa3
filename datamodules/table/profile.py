"""What a model is told about a table: the roles, the scaling, the horizon, the seasons and special days."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_njode.core import Angle, Meter, Schema, SeriesSet, fingerprint, require
from lightning_njode.datamodules.base import fit_schema
from lightning_njode.datamodules.table.meanings import bounds_of, with_patterns
from lightning_njode.datamodules.table.outcomes import with_outcome
from lightning_njode.datamodules.table.prepared import Prepared
from lightning_njode.datamodules.table.seasons import measured_gaps, seasons_of
from lightning_njode.datamodules.table.special_days import special_days_of
from lightning_njode.tables import among, read_span


def schema_of(
    table: Prepared, train: SeriesSet, horizon: Any, periods: Sequence[Any], trained: Schema | None = None
) -> Schema:
    """`horizon` and `periods` are as the user gave them. `trained` is of the model that the table is read for."""
    layout, names = table.layout, table.layout.channels or []
    schema = fit_schema(
        train,
        names,
        controls=table.control_names,
        doses=table.dose_names,
        context=table.context_names,
        known=table.known_names,
        log=[name for name in names if among(name, layout.log_columns)],
        longest_gap=float(table.series.gaps().numpy().max(initial=0)),
        table=replace(layout.with_outcomes_of(None), step=_usual_step(train)).to_dict(),
        partial=len(names) > 1 or bool(table.control_names or table.dose_names or table.context_names),
        horizon=None if horizon is None else read_span("horizon", horizon, table.clock),
        seasons=seasons_of(table, train, [read_span("seasons", period, table.clock) for period in periods]),
        learnt_from=fingerprint(train),
    )
    schema = with_outcome(schema, table, train, trained)
    gaps = measured_gaps(train) if schema.outcome is None else train.gaps()[:0]  # an event can come sooner
    require(
        schema.horizon is None or not len(gaps) or gaps.min() <= schema.horizon * (1 + 1e-9),
        f"{table.source}: no two measurements of a series are within the horizon, {horizon}. Lengthen it.",
    )
    channels = []
    for i, variable in enumerate(schema.channels):
        name, dial = variable.name, table.readings.dials.get(i)
        variable = replace(
            variable,
            count=among(name, layout.count_columns),
            scored=not among(name, layout.input_columns),
            fed=not among(name, layout.output_columns),
            bounds=bounds_of(layout, name),
            meter=dial if isinstance(dial, Meter) else None,
            angle=dial if isinstance(dial, Angle) else None,
        )
        channels.append(with_patterns(variable, i, train, schema.seasons))
    schema = replace(schema, channels=tuple(channels))
    if schema.outcome is not None:
        return schema
    return replace(schema, special_days=special_days_of(train, schema))


def _usual_step(train: SeriesSet) -> float | None:
    """That of a grid with holes, or else the median gap, to two digits."""
    if not len(gaps := np.asarray(measured_gaps(train))):
        return None
    shortest, median = (float(np.quantile(gaps, share, method="lower")) for share in (0.05, 0.5))
    steps = gaps / shortest
    if np.mean(np.abs(steps - steps.round()) < 1e-6) > 0.9 and median < 4 * shortest:
        return float(f"{shortest:.12g}")
    return median if median % 1 == 0 else float(f"{median:.2g}")
