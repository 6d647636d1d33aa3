"""Users' tables in and out. It knows no model and no Trainer.

A file becomes series in the order of the `step` files. `layout` holds the options that they read, `cells`
and `clock` what they hand on, and `dosing` the rules of dosing records. `records` reads one row at a time, and
`results` goes the other way.
"""

from lightning_njode.tables.cells import among, column_name
from lightning_njode.tables.layout import Format, Layout
from lightning_njode.tables.records import RecordReader
from lightning_njode.tables.results import Labeller, forecast_rows, labelled, plain_labels
from lightning_njode.tables.spans import read_span
from lightning_njode.tables.step1_text import read_bytes, to_utf8
from lightning_njode.tables.step2_cells import read_cells
from lightning_njode.tables.step2_frames import time_index_name
from lightning_njode.tables.step3_numbers import Numbers
from lightning_njode.tables.step3_times import read_times
from lightning_njode.tables.step6_series import Table, read_table
from lightning_njode.tables.step7_queries import Queries, queries_ahead, read_queries

__all__ = [
    "Format",
    "Labeller",
    "Layout",
    "Numbers",
    "Queries",
    "RecordReader",
    "Table",
    "among",
    "column_name",
    "forecast_rows",
    "labelled",
    "plain_labels",
    "queries_ahead",
    "read_bytes",
    "read_cells",
    "read_queries",
    "read_span",
    "read_table",
    "read_times",
    "time_index_name",
    "to_utf8",
]
