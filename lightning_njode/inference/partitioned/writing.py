"""A CSV or Parquet file that is written a part at a time, and gets its name only once it is complete."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from lightning_njode.core import atomic, files, require, require_apart


def is_parquet(path: files.Location) -> bool:
    return PurePosixPath(path).suffix.lower() == ".parquet"


def check_name(option: str, path: files.Location, *inputs: Any) -> None:
    require(
        PurePosixPath(path).suffix.lower() in (".csv", ".txt", "", ".parquet"),
        f"{option} {path}: forecasts are written as CSV or Parquet. End the name in .csv or .parquet.",
    )
    system, place = files.file_system(path)
    require(not system.isdir(place), f"{option} {path} is a folder. Name a file.")
    require_apart(option, path, *inputs)


@contextmanager
def writing(
    path: files.Location, as_arrow: Callable[[pd.DataFrame], pa.Table] | None = None
) -> Iterator[Callable[[pd.DataFrame], None]]:
    """Yields a function that adds rows. Without any, no file is written. `as_arrow` gives all parts one schema."""
    with ExitStack() as stack:
        writers: list[Any] = []

        def add(rows: pd.DataFrame) -> None:
            first = not writers
            if is_parquet(path):
                table = as_arrow(rows) if as_arrow else pa.Table.from_pandas(rows, preserve_index=False)
                if first:
                    partial = stack.enter_context(atomic(path))
                    writers.append(stack.enter_context(parquet.ParquetWriter(partial, table.schema)))
                writers[0].write_table(table)
            else:
                if first:
                    partial = stack.enter_context(atomic(path))
                    writers.append(stack.enter_context(partial.open("w", encoding="utf-8", newline="")))
                files.with_text_kept(rows).to_csv(writers[0], index=False, header=first)

        yield add
