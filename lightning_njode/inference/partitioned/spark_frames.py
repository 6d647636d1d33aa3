"""A job on a Spark DataFrame. Each bucket is a group, which a worker gets as an Arrow table.

A Spark timestamp is an instant. A model that knows a zone reads it there, and any other on the session's clocks.
"""

import math
import pickle
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from lightning_njode.core import require
from lightning_njode.inference.partitioned.columns import ResultColumns
from lightning_njode.inference.partitioned.job import Job
from lightning_njode.tables import (
    BUCKET_CELLS,
    NUMBER,
    SPARE_ROWS,
    Elsewhere,
    Layout,
    Part,
    bucket_of,
    end_of,
    row_numbers,
    used_columns,
)

_SOURCE, _BUCKET = "The Spark DataFrame", "__njode_bucket__"
_ROW_BITS = 33  # of Spark's increasing ids, below those of the partition


def on_spark(job: Job, frame: Any) -> Any:
    """Lazy, but for counting the rows, and as `on_dask` is."""
    from pyspark.sql import functions, types
    from pyspark.sql.pandas.types import from_arrow_schema

    require(
        hasattr(frame, "mapInArrow") and hasattr(frame, "toArrow"),
        "Spark 4 or later is needed. Upgrade pyspark.",
    )
    layout, session = job.layout, frame.sparkSession
    frame = frame.select(*(frame[f"`{name}`"] for name in used_columns(layout, frame.columns)))
    needed = math.ceil(frame.count() * len(frame.columns) / BUCKET_CELLS)
    count = max(needed, session.sparkContext.defaultParallelism) if layout.id_column else 1
    reader = _Reader(layout, count, frame.rdd.getNumPartitions(), _session_zone(session))
    numbered = frame.withColumn(NUMBER, functions.monotonically_increasing_id())
    schema = types.StructType([*numbered.schema, types.StructField(_BUCKET, types.IntegerType())])
    groups = numbered.mapInArrow(reader.with_buckets, schema).groupBy(_BUCKET)

    job = job.dealt_out(count, lambda: reader.part(numbered.limit(SPARE_ROWS).toArrow())).for_workers()
    if layout.total_per is not None:
        ends = groups.applyInArrow(lambda rows: reader.end(rows), "end binary")
        job = job.ending([pickle.loads(row.end) for row in ends.collect()])
    given = frame.limit(0).toArrow().schema
    columns = ResultColumns.of(job, reader.on_clock(given.empty_table()).schema)
    instants = any(pa.types.is_timestamp(field.type) and field.type.tz for field in given)
    shared = session.sparkContext.broadcast(job)

    def result(key: tuple[pa.Scalar, ...], rows: pa.Table, _: pa.Table) -> pa.Table:
        return reader.for_spark(columns.typed(shared.value(key[0].as_py(), reader.part(rows))[0]), instants)

    # A bucket without rows may have queries, so each gets a group.
    every = session.range(count).select(functions.col("id").cast("int").alias(_BUCKET)).groupBy(_BUCKET)
    empty = reader.for_spark(columns.typed(None), instants)
    return groups.cogroup(every).applyInArrow(
        result, from_arrow_schema(empty.schema, prefer_timestamp_ntz=True)
    )


def _session_zone(session: Any) -> str:
    """As Arrow spells it. Java also knows the likes of GMT+8 and PST."""
    zone = session._jvm.org.apache.spark.sql.catalyst.util.DateTimeUtils.getZoneId(
        session.conf.get("spark.sql.session.timeZone")
    )
    name = zone.normalized().getId()
    return "UTC" if name == "Z" else name


class _Reader:
    """The little that workers need besides the job."""

    def __init__(self, layout: Layout, count: int, origins: int, session_zone: str) -> None:
        self.layout, self.count, self.origins, self.session_zone = layout, count, origins, session_zone
        self.zone = layout.local_zone

    def with_buckets(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            buckets = bucket_of(pa.table(batch), self.layout.id_column, self.count, _SOURCE)
            yield batch.append_column(_BUCKET, pa.array(buckets))

    def part(self, rows: pa.Table) -> Part | None:
        if not len(rows):
            return None
        frame = self.on_clock(rows).to_pandas(date_as_object=False).drop(columns=_BUCKET, errors="ignore")
        frame[NUMBER] = row_numbers(*divmod(frame[NUMBER].to_numpy(), 2**_ROW_BITS))
        return Part(frame, _SOURCE, [f"partition {i}" for i in range(self.origins)])

    def end(self, rows: pa.Table) -> pa.Table:
        part = self.part(rows)
        end = end_of(part, self.layout) if part else Elsewhere()
        return pa.table({"end": [pickle.dumps(end)]})

    def on_clock(self, rows: pa.Table) -> pa.Table:
        for i, field in enumerate(rows.schema):
            if pa.types.is_timestamp(field.type) and field.type.tz:
                column = rows[i].cast(pa.timestamp(field.type.unit, self.zone or self.session_zone))
                rows = rows.set_column(i, field.name, column if self.zone else pc.local_timestamp(column))
        return rows

    def for_spark(self, result: pa.Table, instants: bool) -> pa.Table:
        """Undoes `on_clock`, if the table had `instants`."""
        for i, field in enumerate(result.schema):
            if pa.types.is_timestamp(field.type) and (field.type.tz or instants):
                column = result[i]
                if not field.type.tz:
                    column = pc.assume_timezone(
                        column, self.session_zone, ambiguous="earliest", nonexistent="latest"
                    )
                result = result.set_column(i, field.name, column.cast(pa.timestamp("us", "UTC")))
        return result
