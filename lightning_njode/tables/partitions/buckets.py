"""However the files are partitioned, each series' rows must meet. They are dealt into buckets by id."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pyarrow as pa

from lightning_njode.core import InputError
from lightning_njode.tables.files.parts import Part
from lightning_njode.tables.partitions.folders import Folder
from lightning_njode.tables.partitions.hashing import id_hashes

BUCKET_CELLS = 6_000_000  # which bounds the memory: a bucket takes up to about 150 bytes for each
SPARE_ROWS = 100  # that stand in for a bucket without any


def bucket_of(rows: Any, columns: list[str], count: int, source: str) -> np.ndarray:
    return (id_hashes(rows, columns, source) % np.uint64(count)).astype(np.int32)


class Buckets:
    """`count` parts of whole series, which lie in a file until they are asked for."""

    def __init__(self, folder: Folder, scratch: IO[bytes]) -> None:
        self._folder, self._scratch = folder, scratch
        self.count = max(math.ceil(folder.cell_count() / BUCKET_CELLS), 1) if folder.layout.id_column else 1
        self._extents: list[list[tuple[int, int]]] = [[] for _ in range(self.count)]  # offsets and lengths
        waiting, cells = [], 0
        for piece in folder.pieces():
            waiting.append(piece)
            cells += piece.num_rows * piece.num_columns
            if cells >= BUCKET_CELLS:
                self._deal(waiting)
                waiting, cells = [], 0
        self._deal(waiting)

    def __getitem__(self, bucket: int) -> Part | None:
        return self._folder.part(self._pieces(bucket))

    def first_rows(self) -> Part | None:
        filled = (bucket for bucket in range(self.count) if self._extents[bucket])
        return self._folder.part(piece[:SPARE_ROWS] for piece in self._pieces(next(filled, 0))[:2])

    def _pieces(self, bucket: int) -> list[pa.Table]:
        """They have every column, though only some of the files may."""
        pieces = [self._folder.columns.schema.empty_table()]
        for offset, length in self._extents[bucket]:
            self._scratch.seek(offset)
            pieces.append(pa.ipc.open_stream(self._scratch.read(length)).read_all())
        return pieces

    def _deal(self, pieces: list[pa.Table]) -> None:
        if not pieces:
            return
        table, folder = self._folder.columns.joined(pieces), self._folder
        buckets = bucket_of(table, folder.layout.id_column, self.count, folder.source)
        small = buckets.astype(np.min_scalar_type(self.count))  # which NumPy sorts in linear time
        table, sizes = table.take(small.argsort(kind="stable")), np.bincount(buckets, minlength=self.count)
        for bucket in np.flatnonzero(sizes):
            sink = pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, table.schema) as writer:
                writer.write_table(table.slice(sizes[:bucket].sum(), sizes[bucket]))
            try:
                self._extents[bucket].append((self._scratch.tell(), self._scratch.write(sink.getvalue())))
            except OSError as error:
                raise InputError(
                    f"{folder.source} is regrouped in {tempfile.gettempdir()}, which failed ({error}). Set TMPDIR "
                    "to a disk with room for the table, uncompressed."
                ) from error


@contextmanager
def in_buckets(folder: Folder) -> Iterator[Buckets]:
    """The file has no name, so not even a process that is killed leaves it behind."""
    with tempfile.TemporaryFile() as scratch:
        yield Buckets(folder, scratch)
