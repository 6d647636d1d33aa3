"""A folder or a pattern of files, on this machine or at a URL."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from tqdm.auto import tqdm

from lightning_njode.core import InputError, files, require
from lightning_njode.tables.cells import NoRows, among, listing, may_contain
from lightning_njode.tables.files.opening import Kind, stored_kind
from lightning_njode.tables.files.parts import NUMBER, Part, row_numbers
from lightning_njode.tables.files.sources import Reading, read_in_pieces, with_instants
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.partitions.agreement import Columns, Spellings
from lightning_njode.tables.partitions.paths import files_under, partition_keys

log = logging.getLogger(__name__)

PIECE_CELLS = 2_000_000  # of Parquet, that are read at once
_PACKING = 8  # how many times larger a compressed file is taken to be
_BYTES_PER_CELL = 6  # of text


class Folder:
    """Its files are read in the order of their names. A folder such as `shop=7` gives its files that column.

    Args:
        every_column: Keep those that have no role too.
    """

    def __init__(self, location: files.Location, layout: Layout, every_column: bool = False) -> None:
        self.source, self.layout, self._every_column = str(location), layout, every_column
        self._system, path = files.file_system(location)
        self._root, self._sizes = files_under(self._system, path.rstrip("/"), self.source)
        self._paths = list(self._sizes)
        self.origins = [path.removeprefix(f"{self._root}/") for path in self._paths]
        self._keys, self._kinds = partition_keys(self.origins), dict[int, Kind]()
        # Of the pieces so far. `has_limits` says whether their text holds the likes of <0.05.
        self.columns, self.spellings, self.has_limits = Columns(layout), Spellings(layout), False

    def name_of(self, origin: int) -> str:
        return f"{self.origins[origin]} in {self.source}"

    def cell_count(self) -> int:
        """Of the columns that are used. For any file but Parquet it is an estimate."""
        count = 0
        for origin, (path, size) in enumerate(self._sizes.items()):
            if self._kind(origin) == "Parquet":
                fragment = self._fragment(path)
                count += fragment.metadata.num_rows * len(self._used(fragment.physical_schema.names))
            else:
                count += size * (1 if self._kind(origin) == "text" else _PACKING) // _BYTES_PER_CELL
        return count

    def pieces(self, rank: int = 0, ranks: int = 1) -> Iterator[pa.Table]:
        """The rows of every `ranks`-th file, with the column `NUMBER`."""
        own, empty = range(rank, len(self._paths), ranks), []
        with progress(
            f"Reading {self.source}", sum(self._sizes[self._paths[i]] for i in own), "B", rank
        ) as bar:
            for origin in own:
                path, name, count = self._paths[origin], self.name_of(origin), 0
                try:
                    for piece, rows in (
                        self._parquet(path) if self._kind(origin) == "Parquet" else self._other(origin)
                    ):
                        count += len(rows)
                        yield self._completed(piece, rows, origin)
                except (pa.ArrowException, OSError, UnicodeError) as error:
                    raise InputError(f"{name} cannot be read ({error}). Export it again.") from error
                if not count:
                    empty.append(self.origins[origin])
                bar.update(self._sizes[path])
        if empty:
            log.warning(f"{self.source}: these files have no rows: {listing(empty, 5)}.")

    def part(self, pieces: Iterable[pa.Table]) -> Part | None:
        """Once all files have been read. None if there are no rows."""
        pieces = list(pieces)
        if not any(map(len, pieces)):
            return None
        frame = self.columns.joined(pieces).to_pandas(date_as_object=False)
        return Part(frame, self.source, self.origins, self._spelling)

    def whole(self) -> Part:
        """With its rows counted from 0 through all the files, as a DataFrame's are."""
        if (part := self.part(self.pieces())) is None:
            raise NoRows(f"{self.source} has no rows of data.")
        return replace(part, frame=part.frame.assign(**{NUMBER: np.arange(len(part.frame))}), origins=())

    @cached_property
    def _spelling(self) -> dict[str, Any]:
        return self.spellings.settled(self.columns.numbers_as_text)

    def _kind(self, origin: int) -> Kind:
        if origin not in self._kinds:
            self._kinds[origin] = stored_kind(self._location(origin), self.name_of(origin))
        return self._kinds[origin]

    def _location(self, origin: int) -> str:
        path = self._paths[origin]
        return path if "file" in self._system.protocol else self._system.unstrip_protocol(path)

    def _used(self, names: list[str]) -> list[str]:
        layout = replace(self.layout, value_columns=[]) if self._every_column else self.layout
        return used_columns(layout, list(dict.fromkeys([*names, *self._keys.column_names])))

    def _fragment(self, path: str) -> Any:
        from pyarrow import dataset, fs  # they are slow to import, and few tables need them

        local = "file" in self._system.protocol
        system = fs.LocalFileSystem() if local else fs.PyFileSystem(fs.FSSpecHandler(self._system))
        reading = dataset.ParquetFragmentScanOptions(
            pre_buffer=False, use_buffered_stream=True, buffer_size=2**20
        )
        try:
            fragment = dataset.ParquetFileFormat(default_fragment_scan_options=reading).make_fragment(
                path, system
            )
            fragment.ensure_complete_metadata()
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{path} is not a whole Parquet file ({error}). Export it again, or remove it."
            ) from error
        return fragment

    def _parquet(self, path: str) -> Iterator[tuple[pa.Table, np.ndarray]]:
        """The one kind of file that can be read a few columns and rows at a time."""
        fragment, done, zone = self._fragment(path), 0, self.layout.local_zone
        used = self._used(fragment.physical_schema.names)
        names = [name for name in fragment.physical_schema.names if name in used]
        options = {"batch_size": max(PIECE_CELLS // max(len(names), 1), 1), "use_threads": False}
        for group in fragment.split_by_row_group():  # one at a time, as a scanner reads far ahead
            for batch in group.to_batches(columns=names, **options):
                yield (
                    with_instants(pa.table(batch), fragment.metadata.schema, zone),
                    done + np.arange(len(batch)),
                )
                done += len(batch)

    def _other(self, origin: int) -> Iterator[tuple[pa.Table, np.ndarray]]:
        reading = Reading.of(self.layout, "table", given=self._keys.column_names)
        for cells in read_in_pieces(self._location(origin), self.name_of(origin), reading):
            used = self._used(cells.headers)
            cells = cells.unmerged(self.layout.summed_columns)
            frame = cells.frame.loc[:, [name in used for name in cells.headers]]
            require(frame.columns.is_unique, f"{cells.source} has two columns of one name. Rename one.")
            Reading.of(self.layout, "table").expected.check(
                [*cells.headers, *self._keys.column_names], cells.source
            )
            self.spellings.add(replace(cells, frame=frame))
            yield pa.Table.from_pandas(frame, preserve_index=False), frame.index.to_numpy()

    def _completed(self, piece: pa.Table, rows: np.ndarray, origin: int) -> pa.Table:
        """With its folders' keys and `NUMBER`, and with only the columns that are used."""
        name, columns = self.name_of(origin), dict(zip(piece.column_names, piece.columns, strict=True))
        require(len(columns) == piece.num_columns, f"{name} has two columns of one name. Rename one.")
        for key in self._keys.column_names:
            if not among(key, columns):
                columns[key] = pa.repeat(self._keys[key][origin], len(rows))
        Reading.of(self.layout, "table").expected.check(list(columns), name)
        columns = {own: _plain(columns[own]) for own in self._used(list(columns)) if own in columns}
        texts = (column for column in columns.values() if column.type in (pa.string(), pa.large_string()))
        self.has_limits = self.has_limits or any(may_contain(text, "<>≤≥") for text in texts)
        return self.columns.add(pa.table(columns | {NUMBER: row_numbers(origin, rows)}), name)


def used_columns(layout: Layout, names: list[str]) -> list[str]:
    """All of them, if the layout leaves open which count."""
    names = [name for name in names if not re.fullmatch(r"__(index_level_\d+|null_dask_index)__", str(name))]
    timed = all(among(name, names) for name in layout.time_column)
    if layout.nonmem is not False or not layout.value_columns or not timed:
        return names
    return [
        name for name in names if among(name, [*layout.id_column, *layout.time_column, *layout.named_columns])
    ]


def progress(task: str, total: int, unit: str, rank: int = 0) -> tqdm:
    """A bar that shows on a terminal or in a notebook, once the task has taken a second."""
    shown = {"delay": 1, "leave": False, "disable": True if rank else None}
    return tqdm(desc=task, total=total, unit=unit, unit_scale=unit == "B", **shown)


def _plain(column: Any) -> Any:
    """Each file has a dictionary of its own."""
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
