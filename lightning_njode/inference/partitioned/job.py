"""What is done to each bucket of series, wherever it lies."""

import copy
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from lightning_njode.datamodules.table import Prepared
from lightning_njode.models.base import Forecaster
from lightning_njode.tables import NUMBER, Elsewhere, Format, Layout, Part, bucket_of, query_part

_one_at_a_time = threading.Lock()  # a worker's threads share the model, which uses all the cores itself


@dataclass(frozen=True)
class Job:
    """It is sent to each worker once.

    Attributes:
        compute: From the model, a table and its queries to the result, which may be None, and the table as read.
        numbers: The result's columns after `variable`. `censored` is left out where no value can be.
        whole_times: Whether whole numbers as the table's times give whole numbers as the result's.
        queries: As the user gave them, until `dealt_out` has read them.
        buckets: The bucket of each of those queries.
        spare: A few rows, which stand in as the history of a bucket whose queries are all of new series.
        rest: What `total_per` must know of the whole table.
        at_once: Whether it needs all series together, as training does. So do a hierarchy's totals.
    """

    model: Forecaster
    format: Format | None
    compute: Callable[[Forecaster, Any, Any], tuple[pd.DataFrame | None, Prepared]]
    numbers: Callable[[], list[str]]
    whole_times: bool = True
    queries: Any = None
    buckets: Any = None
    spare: Part | None = None
    rest: Elsewhere | None = None
    at_once: bool = False

    @property
    def layout(self) -> Layout:
        return Layout.of(self.model.schema).with_format(self.format)

    def dealt_out(self, count: int, spare: Callable[[], Part | None]) -> "Job":
        """For `count` buckets."""
        if self.queries is None:
            return self
        layout, queries = self.layout, query_part(self.queries, self.layout)
        buckets = bucket_of(queries.frame, layout.id_column, count, queries.source)
        times = queries.frame.drop(columns=NUMBER).filter(layout.time_column)
        whole = not times.empty and all(dtype.kind in "iu" for dtype in times.dtypes)
        return replace(self, queries=queries, buckets=buckets, spare=spare(), whole_times=whole)

    def for_workers(self) -> "Job":
        """With a copy of the model that a machine without a GPU can hold."""
        return replace(self, model=copy.deepcopy(self.model).cpu().eval())

    def ending(self, ends: Sequence[Elsewhere]) -> "Job":
        """`ends` are those of all the buckets."""
        return replace(self, rest=Elsewhere.joined(ends))

    def __call__(self, bucket: int, part: Part | None) -> tuple[pd.DataFrame | None, Prepared | None]:
        queries = None
        if self.queries is not None:
            queries = replace(self.queries, frame=self.queries.frame[self.buckets == bucket])
        history = part or self.spare
        if history is None or (queries is not None and queries.frame.empty):
            return None, None
        with _one_at_a_time:
            result, read = self.compute(self.model, replace(history, rest=self.rest), queries)
        return result, read if part else None
