"""Tables of outcomes that lack an id, a time or any measurement, as one with a row for each subject may."""

from dataclasses import replace

import numpy as np

from lightning_njode.tables.cells import Cells, among, blank
from lightning_njode.tables.layout import Layout

SUBJECT, ELAPSED, RECORD = "(row)", "(elapsed)", "(record)"


def with_implied_roles(layout: Layout, cells: Cells) -> Layout:
    """For a training table. Where each subject has one row and no other time, its time is that of its event."""
    if not layout.outcome_columns:
        return layout
    if not layout.id_column:
        layout = replace(layout, id_column=[SUBJECT])
    one_time = layout.event_column and not layout.event_time_column and len(layout.time_column) == 1
    ids = [cells.require(name) for name in layout.id_column if name != SUBJECT]
    if one_time and not (ids and cells.frame.duplicated(ids).any()):
        layout = replace(layout, time_column=[], event_time_column=layout.time_column[0])
    layout = replace(layout, time_column=layout.time_column or [ELAPSED])
    taken = [*layout.id_column, *layout.time_column, *layout.named_columns, *layout.categorical_columns]
    if not layout.value_columns and all(
        among(name, taken) or blank(cells[name]).all() for name in cells.headers
    ):
        layout = replace(layout, value_columns=[RECORD])
    named = [*layout.id_column, *layout.time_column, *layout.value_columns]
    return replace(layout, implied=[name for name in (SUBJECT, ELAPSED, RECORD) if name in named])


def with_implied_columns(cells: Cells, layout: Layout) -> Cells:
    """Subjects are numbered from 1 and enter at 0. A record is a constant, since a model needs one channel."""
    columns = {SUBJECT: np.arange(len(cells)) + 1, ELAPSED: 0.0, RECORD: 1.0}
    added = {name: columns[name] for name in layout.implied}
    return replace(cells, frame=cells.frame.assign(**added)) if added else cells
