"""A job on a folder of files, one bucket after another."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd

from lightning_njode.core import files
from lightning_njode.datamodules.table import Prepared
from lightning_njode.inference.partitioned.columns import ResultColumns
from lightning_njode.inference.partitioned.job import Job
from lightning_njode.tables import Buckets, Folder, end_of, filtering_notices, in_buckets, progress

log = logging.getLogger(__name__)

Results = Iterator[tuple[pd.DataFrame | None, Prepared | None]]


@contextmanager
def on_folder(job: Job, location: files.Location) -> Iterator[tuple[ResultColumns, Results]]:
    folder = Folder(location, job.layout)
    with _each_notice_once(folder.source), in_buckets(folder) as buckets:
        parts = map(buckets.__getitem__, range(buckets.count))
        job = job.dealt_out(buckets.count, buckets.first_rows)
        if job.layout.total_per is not None:
            job = job.ending([end_of(part, job.layout) for part in parts if part])
        yield ResultColumns.of(job, folder.columns.schema, folder.has_limits), _results(job, buckets)


def _results(job: Job, buckets: Buckets) -> Results:
    with progress("Forecasting", buckets.count, "part") as bar:
        for bucket in range(buckets.count):
            yield job(bucket, buckets[bucket])
            bar.update()


@contextmanager
def _each_notice_once(source: str) -> Iterator[None]:
    """Hundreds of files and buckets would each repeat a notice."""
    counts: Counter[tuple[str, int]] = Counter()

    def is_first(record: logging.LogRecord) -> bool:
        counts[record.pathname, record.lineno] += 1
        return counts[record.pathname, record.lineno] == 1

    with filtering_notices(is_first):
        yield
    if repeats := counts.total() - len(counts):
        log.warning(
            f"{source} was read in parts. Each notice above is of one, and {repeats:,} more are like them."
        )
