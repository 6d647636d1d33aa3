"""From a job and any kind of table to the result that the caller asked for."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from lightning_njode.core import InputError, files, require
from lightning_njode.inference.partitioned.columns import ResultColumns
from lightning_njode.inference.partitioned.dask_frames import on_dask
from lightning_njode.inference.partitioned.folders import on_folder
from lightning_njode.inference.partitioned.job import Job
from lightning_njode.inference.partitioned.spark_frames import on_spark
from lightning_njode.inference.partitioned.writing import check_name, writing
from lightning_njode.tables import is_folder, sorted_by_id

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Written:
    """A result that went to a file.

    Attributes:
        path: The file.
        rows: How many it has.
    """

    path: files.Location
    rows: int

    def __len__(self) -> int:
        return self.rows


def run(
    job: Job,
    table: Any,
    *,
    out: files.Location | None,
    outliers_file: files.Location | None,
    plot: files.Location | None,
    watch: Callable[[pd.DataFrame], None] | None = None,
) -> Any:
    """A DataFrame of the table's kind, or with `out` a `Written`, or None if there are no rows.

    `watch` sees each part of the result.
    """
    job = replace(job, queries=_collected(job.queries))
    whole = job.at_once or bool(job.layout.hierarchy)
    if engine := _engine(table):
        require(
            not whole,
            f"A hierarchy, or refits, need all series in memory. Collect the {engine} DataFrame first.",
        )
        for option, value in {"out": out, "outliers_file": outliers_file, "plot": plot}.items():
            require(
                value is None,
                f"{option} is for files and tables in memory. Leave it out, and write the {engine} DataFrame "
                "that comes back with its own methods.",
            )
        return on_dask(job, table) if engine == "Dask" else on_spark(job, table)
    if out is not None:
        check_name("out", out, table, job.queries)
    if outliers_file is not None:
        check_name("outliers_file", outliers_file, table, job.queries, out)
    with ExitStack() as stack:
        columns: ResultColumns | None = None
        results: Any
        if is_folder(table) and not whole:
            columns, results = stack.enter_context(on_folder(job, table))
        else:
            results = [job.compute(job.model, table, job.queries)]
        parts: list[pd.DataFrame] = []
        add = (
            parts.append
            if out is None
            else stack.enter_context(writing(out, columns.typed if columns else None))
        )
        note, count, listed = outliers_file and stack.enter_context(writing(outliers_file)), 0, 0
        for result, read in results:
            if note and read is not None and read.findings:
                outliers = read.outliers()
                note(outliers if columns is None else columns.with_all_ids(outliers))
                listed += len(outliers)
            if result is not None:
                add(result if columns is None else columns.completed(result))
                count += len(result)
                if watch is not None:
                    watch(result)
            del result, read  # or they would last through the next bucket
    if listed:
        log.warning(f"The codes and the doubted values are listed in {outliers_file}.")
    if not count:
        return None
    if out is not None:
        return Written(out, count)
    return (
        parts[0] if columns is None else sorted_by_id(pd.concat(parts), columns.schema.names[: columns.ids])
    )


def _engine(table: Any) -> str | None:
    """Without importing either, since both are optional."""
    module, name = type(table).__module__, type(table).__name__
    if module.startswith("pyspark.") and not module.startswith("pyspark.sql.classic"):
        raise InputError(
            f"Give a DataFrame of a classic Spark session, version 4 or later; got {module}.{name}."
        )
    engines = {"dask": "Dask", "dask_expr": "Dask", "pyspark": "Spark"}
    return engines.get(module.partition(".")[0]) if name == "DataFrame" else None


def _collected(queries: Any) -> Any:
    """Queries go to every worker with the model."""
    engine = _engine(queries)
    return queries if engine is None else queries.compute() if engine == "Dask" else queries.toPandas()
