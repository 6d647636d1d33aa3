"""A job on a Dask DataFrame. Its partitions are shuffled so that the k-th holds bucket k."""

import uuid
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from lightning_njode.inference.partitioned.columns import ResultColumns
from lightning_njode.inference.partitioned.job import Job
from lightning_njode.tables import (
    NUMBER,
    SPARE_ROWS,
    Layout,
    Part,
    bucket_of,
    end_of,
    row_numbers,
    used_columns,
)

_SOURCE, _BUCKET = "The Dask DataFrame", "__njode_bucket__"


def on_dask(job: Job, frame: Any) -> Any:
    """Lazy, but for a first pass that `total_per` needs and a look at the first rows that queries need."""
    import dask
    from dask import dataframe

    layout, count = job.layout, frame.npartitions if job.layout.id_column else 1
    if frame.index.name is not None and frame.index.name not in frame.columns:
        frame = frame.reset_index()
    frame = frame[used_columns(layout, list(frame.columns))]
    given, origins = pa.Schema.from_pandas(frame._meta, preserve_index=False), frame.npartitions
    numbered = frame.map_partitions(_numbered, layout, count, meta=_numbered(frame._meta, layout, count))

    def first_rows() -> Part | None:
        return _part(numbered.head(SPARE_ROWS, npartitions=-1).drop(columns=_BUCKET), origins)

    job = job.dealt_out(count, first_rows).for_workers()
    if count > 1:
        buckets = numbered.set_index(_BUCKET, divisions=[*range(count), count])
    else:
        buckets = numbered.repartition(npartitions=1).drop(columns=_BUCKET)
    if layout.total_per is not None:
        ends = buckets.map_partitions(_end, layout, origins, meta=("end", object)).compute()
        job = job.ending(ends.tolist())
    columns = ResultColumns.of(job, given)
    # As one task, the job reaches each worker once, and can be sent again if a worker dies.
    shared = dask.delayed(job, name=f"njode-job-{uuid.uuid4().hex}", traverse=False)
    layout_of_result = dask.delayed(columns, traverse=False)
    meta = columns.typed(None).to_pandas()
    # Each task carries its bucket's number, since Dask numbers the partitions anew once some are selected.
    results = [
        dask.delayed(_result)(rows, shared, layout_of_result, origins, k)
        for k, rows in enumerate(buckets.to_delayed())
    ]
    return dataframe.from_delayed(results, meta, verify_meta=False)


def _numbered(rows: pd.DataFrame, layout: Layout, count: int, partition_info: Any = None) -> pd.DataFrame:
    numbers = row_numbers(partition_info["number"] if partition_info else 0, np.arange(len(rows)))
    return rows.assign(**{NUMBER: numbers, _BUCKET: bucket_of(rows, layout.id_column, count, _SOURCE)})


def _part(rows: pd.DataFrame, origins: int) -> Part | None:
    return None if rows.empty else Part(rows, _SOURCE, [f"partition {i}" for i in range(origins)])


def _end(rows: pd.DataFrame, layout: Layout, origins: int) -> pd.Series:
    part = _part(rows, origins)
    return pd.Series([end_of(part, layout)] if part else [], dtype=object, name="end")


def _result(rows: pd.DataFrame, job: Job, columns: ResultColumns, origins: int, bucket: int) -> pd.DataFrame:
    return columns.typed(job(bucket, _part(rows, origins))[0]).to_pandas()
