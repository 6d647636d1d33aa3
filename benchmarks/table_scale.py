"""Reading large tables, and training `table/auto` on them: python -m benchmarks.table_scale [ROWS ...]

Series have 50 rows, except for one of 50,000. Each size runs in a process of its own.
"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.run import markdown
from lightning_njode import fit
from lightning_njode.datamodules import TableDataModule


def write_table(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    dates = np.datetime64("2000-01-01T00:00:00") + rng.integers(1, 120, rows).cumsum()
    columns = {"id": np.maximum(np.arange(rows) - 49_950, 0) // 50, "date": dates}
    values = {name: pa.array(rng.normal(size=rows).round(3), mask=rng.random(rows) < 0.3) for name in "abc"}
    csv.write_csv(pa.table(columns | values), path)


def measure(path: Path) -> list[str]:
    data, start = TableDataModule(path, id_column="id", time_column="date"), time.perf_counter()
    data.setup()
    reading = time.perf_counter() - start
    options = {
        "trainer.default_root_dir": path.parent,
        "trainer.enable_progress_bar": False,
    }
    start = time.perf_counter()
    training = fit("table/auto", data, options).results["fit/seconds"]
    scoring = time.perf_counter() - start - training
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return [
        f"{path.stat().st_size / 1e6:.0f}",
        f"{reading:.1f}",
        f"{training:.0f}",
        f"{scoring:.0f}",
        f"{memory:.1f}",
    ]


def main() -> None:
    rows = []
    for size in map(int, sys.argv[1:] or (1_000_000, 10_000_000)):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
        ):
            pool.submit(write_table, Path(folder, "table.csv"), size).result()
            rows.append([f"{size:,}", *pool.submit(measure, Path(folder, "table.csv")).result()])
    print(
        markdown(
            ["Rows", "File (MB)", "Reading (s)", "Training (s)", "Scoring (s)", "Peak memory (GB)"], rows
        )
    )


if __name__ == "__main__":
    main()
