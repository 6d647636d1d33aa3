"""Users' tables in and out. It knows no model and no Trainer.

Start at `read.py`, which turns a table into series. Its steps are the folders `files/`, `columns/`, `dosing/` and
`series/`, and `parsing/` reads their cells as numbers, names and times. `partitions/` cuts a table in many files
into parts that `read.py` can take.

- `layout.py`: the user's options, and what training settled. A checkpoint keeps both.
- `cells.py`: a table before it is interpreted, and errors that point at a cell.
- `table.py`: a table after it is read.
- `clock.py`: what the times are, and the way back to the user's own.
- `rhythm.py`: when a table's rows usually come.
- `hints.py`: signs that the rows mean something that no option has said.
- `queries.py`: the times to forecast at.
- `gaps.py`: the empty cells, and the table with them filled.
- `records.py`: rows that arrive one at a time.
- `arrivals.py`: tables that arrive one after another.
- `results.py`: forecasts as tables.
"""

from lightning_njode.tables.arrivals import WINDOW, Arrivals
from lightning_njode.tables.cells import NoRows, among, column_name, header_of
from lightning_njode.tables.clock import Clock
from lightning_njode.tables.columns.subjects import RECORD
from lightning_njode.tables.files.frames import time_index_name
from lightning_njode.tables.files.headers import Expected
from lightning_njode.tables.files.opening import read_bytes
from lightning_njode.tables.files.parts import NUMBER, Part, filtering_notices, row_numbers
from lightning_njode.tables.files.sources import Reading, read_cells
from lightning_njode.tables.gaps import Blanks, grid_through, rows_with_gaps
from lightning_njode.tables.hierarchy import mean_over, members_in, read_hierarchy, spans_of, with_totals
from lightning_njode.tables.layout import Format, Layout
from lightning_njode.tables.parsing.numbers import Numbers
from lightning_njode.tables.parsing.spans import read_span, usual_spans
from lightning_njode.tables.parsing.times import read_times
from lightning_njode.tables.partitions.buckets import BUCKET_CELLS, SPARE_ROWS, Buckets, bucket_of, in_buckets
from lightning_njode.tables.partitions.folders import Folder, progress, used_columns
from lightning_njode.tables.partitions.paths import is_folder
from lightning_njode.tables.partitions.sampling import for_training
from lightning_njode.tables.queries import (
    Queries,
    queries_ahead,
    query_part,
    read_queries,
    require_room,
    scenarios,
    steps_ahead,
)
from lightning_njode.tables.read import end_of, read_table, read_with_events
from lightning_njode.tables.records import RecordReader
from lightning_njode.tables.results import (
    Labeller,
    forecast_columns,
    forecast_rows,
    labelled,
    number_columns,
    plain_labels,
    probability_rows,
    sorted_by_id,
)
from lightning_njode.tables.series.activity import Activity
from lightning_njode.tables.series.arriving import Row, RowMerger
from lightning_njode.tables.series.holidays import holidays_at
from lightning_njode.tables.series.repeats import Stamps, with_times
from lightning_njode.tables.series.totals import Elsewhere
from lightning_njode.tables.table import Table

__all__ = [
    "BUCKET_CELLS",
    "NUMBER",
    "RECORD",
    "SPARE_ROWS",
    "WINDOW",
    "Activity",
    "Arrivals",
    "Blanks",
    "Buckets",
    "Clock",
    "Elsewhere",
    "Expected",
    "Folder",
    "Format",
    "Labeller",
    "Layout",
    "NoRows",
    "Numbers",
    "Part",
    "Queries",
    "Reading",
    "RecordReader",
    "Row",
    "RowMerger",
    "Stamps",
    "Table",
    "among",
    "bucket_of",
    "column_name",
    "end_of",
    "filtering_notices",
    "for_training",
    "forecast_columns",
    "forecast_rows",
    "grid_through",
    "header_of",
    "holidays_at",
    "in_buckets",
    "is_folder",
    "labelled",
    "mean_over",
    "members_in",
    "number_columns",
    "plain_labels",
    "probability_rows",
    "progress",
    "queries_ahead",
    "query_part",
    "read_bytes",
    "read_cells",
    "read_hierarchy",
    "read_queries",
    "read_span",
    "read_table",
    "read_times",
    "read_with_events",
    "require_room",
    "row_numbers",
    "rows_with_gaps",
    "scenarios",
    "sorted_by_id",
    "spans_of",
    "steps_ahead",
    "time_index_name",
    "used_columns",
    "usual_spans",
    "with_times",
    "with_totals",
]
