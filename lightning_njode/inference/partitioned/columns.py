"""The columns of a job's results. Parquet, Dask and Spark must know them before the first bucket is done."""

from dataclasses import dataclass

import pandas as pd
import pyarrow as pa

from lightning_njode.inference.partitioned.job import Job
from lightning_njode.tables import Layout, among, header_of


@dataclass(frozen=True)
class ResultColumns:
    schema: pa.Schema
    ids: int  # how many of the first columns name a series
    occasion: str | None  # the last of those, if dosing records may give an id several series
    unit: float  # the seconds in 1, for elapsed times

    @classmethod
    def of(cls, job: Job, given: pa.Schema, has_limits: bool | None = None) -> "ResultColumns":
        """`given` is the table's. `has_limits` says whether its text holds the likes of <0.05, if that is known."""
        layout, time_name = job.layout, " ".join(job.layout.time_column)
        ids = [(name, _id_type(_type_of(name, given))) for name in layout.id_column]
        occasion = "occasion" if layout.dosing else None
        while occasion and among(occasion, given.names):
            occasion = f"sub{occasion}"
        ids += [(occasion, pa.int64())] if occasion else []
        time = _time_type(layout, _type_of(time_name, given), job.whole_times)
        types = {
            "origin": time,
            "lead": pa.duration("us") if layout.dates else pa.float64(),
            "censored": pa.int8(),
            "alarm": pa.bool_(),
        }
        numbers = {name: types.get(name, pa.float64()) for name in job.numbers()}
        if has_limits is None:
            has_limits = any(
                _is_text(_type_of(name, given)) for name in layout.value_columns + layout.input_columns
            )
        if not (has_limits or layout.dosing or layout.format.censored):
            numbers.pop("censored", None)
        columns = {"variable": pa.string()} | numbers
        keys = [
            (f"{name}_key" if name in columns else name, kind) for name, kind in [*ids, (time_name, time)]
        ]
        return cls(pa.schema([*keys, *columns.items()]), len(ids), occasion, layout.unit or 1.0)

    def with_all_ids(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A bucket in which no id has a second occasion does not number them."""
        if self.occasion is not None and self.occasion not in rows:
            rows = rows.copy()
            rows.insert(self.ids - 1, self.occasion, 1)
        return rows

    def completed(self, result: pd.DataFrame) -> pd.DataFrame:
        """With the columns that only some buckets give."""
        if "censored" in self.schema.names and "censored" not in result:
            result = result.assign(censored=0)
        return self.with_all_ids(result)[self.schema.names]

    def typed(self, result: pd.DataFrame | None) -> pa.Table:
        if result is None:
            return self.schema.empty_table()
        result = self.completed(result)
        return pa.table(
            [self._cast(result[field.name], field.type) for field in self.schema], schema=self.schema
        )

    def _cast(self, column: pd.Series, kind: pa.DataType) -> pa.Array:
        if isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.start_time
        if column.dtype.kind == "m" and pa.types.is_floating(kind):  # timedeltas that came as text
            column = column.dt.total_seconds() / self.unit
        return pa.array(column.astype(str) if _is_text(kind) else column).cast(kind)


def _type_of(name: str, schema: pa.Schema) -> pa.DataType:
    header = header_of(name, schema.names, "The table")
    kind = schema.field(header).type if header else pa.float64()
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.null())  # an empty column of objects has no type


def _id_type(kind: pa.DataType) -> pa.DataType:
    """Any other kind is read as text."""
    kept = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_timestamp)
    return kind if any(test(kind) for test in kept) else pa.string()


def _time_type(layout: Layout, given: pa.DataType, whole: bool) -> pa.DataType:
    if layout.dates:
        typed = pa.types.is_timestamp(given)
        zone = layout.format.time_zone or (given.tz if typed else None) or layout.zone
        return pa.timestamp("ns" if typed and given.unit == "ns" else "us", zone)
    if pa.types.is_duration(given):
        return pa.duration("us")
    plain = not (layout.dosing or layout.total_per)  # whose rows may lie between the table's times
    return pa.int64() if whole and plain and pa.types.is_integer(given) else pa.float64()
