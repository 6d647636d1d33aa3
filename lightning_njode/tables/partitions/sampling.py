"""The series that training takes from a table in many files: all that fit, chosen at random.

They are those with the least hashes. So one pass finds them, and the files' order and partitioning do not matter.
"""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from torch import distributed

from lightning_njode.core import require
from lightning_njode.tables.cells import among
from lightning_njode.tables.columns.variables import MOST_LEVELS
from lightning_njode.tables.files.parts import NUMBER, Part, origin_of
from lightning_njode.tables.layout import Layout
from lightning_njode.tables.partitions.agreement import Columns, Spellings
from lightning_njode.tables.partitions.folders import Folder
from lightning_njode.tables.partitions.hashing import id_hashes
from lightning_njode.tables.partitions.paths import is_folder

log = logging.getLogger(__name__)

TRAINING_CELLS = 12_000_000  # which take about 1 GB while they are read
_FEWEST_SERIES = 3  # one for each of the three sets
_HASH = "__njode_hash__"


@dataclass
class _Sample:
    pieces: list[pa.Table] = field(default_factory=list)  # with the column `_HASH`
    limit: int = np.iinfo(np.uint64).max  # every row with a hash up to this is among them
    seen: int = 0  # rows
    # By column and category, a row that has it. A model refuses any category that training did not meet.
    examples: dict[str, dict[Any, pa.Table]] = field(default_factory=dict)

    def add(self, piece: pa.Table) -> None:
        self.pieces.append(piece.filter(np.asarray(piece[_HASH]) <= np.uint64(self.limit)))

    def cells(self) -> int:
        return sum(piece.num_rows * (piece.num_columns - 2) for piece in self.pieces)

    def trim(self) -> None:
        if (cells := self.cells()) > TRAINING_CELLS:
            hashes, counts = np.unique(
                np.concatenate([piece[_HASH] for piece in self.pieces]), return_counts=True
            )
            fitting = np.searchsorted(counts.cumsum(), counts.sum() * TRAINING_CELLS / cells, side="right")
            if (kept := max(fitting, _FEWEST_SERIES)) < len(hashes):
                self.limit, pieces, self.pieces = int(hashes[kept]) - 1, self.pieces, []
                for piece in pieces:
                    self.add(piece)


def for_training(table: Any, layout: Layout, in_trainer: bool) -> Any:
    """`table` itself, unless it names many files. Each rank of a Trainer reads its share, and all get the same."""
    if not is_folder(table):
        return table
    folder, shared = (
        Folder(table, layout),
        in_trainer and distributed.is_available() and distributed.is_initialized(),
    )
    sample = _sampled_together(folder) if shared else _sampled(folder, 0, 1)
    sample.trim()
    rows = [piece for piece in sample.pieces if len(piece)]
    if (kept := sum(map(len, rows))) < sample.seen:
        log.info(
            f"{folder.source}: {kept:,} of {sample.seen:,} rows are used, in whole series drawn at random."
        )
        rows += _missing_examples(sample)
    part: Part | None = folder.part(piece.drop_columns(_HASH) for piece in rows)
    require(part, f"{folder.source} has no rows of data.")
    return part


def _sampled(folder: Folder, rank: int, ranks: int) -> _Sample:
    layout, sample, room = folder.layout, _Sample(), 2 * TRAINING_CELLS
    for piece in folder.pieces(rank, ranks):
        piece = piece.append_column(_HASH, pa.array(id_hashes(piece, layout.id_column, folder.source)))
        sample.seen += len(piece)
        sample.add(piece)
        _note_categories(sample, piece, layout)
        if sample.cells() > room:
            sample.trim()
            room = max(room, 2 * sample.cells())
    return sample


def _sampled_together(folder: Folder) -> _Sample:
    """A rank that fails says so to the others, which would otherwise wait for it."""
    outcome: Any
    try:
        outcome = _sampled(folder, distributed.get_rank(), distributed.get_world_size()), folder.spellings
    except ValueError as error:
        outcome = error
    sample, spellings = _Sample(), Spellings(folder.layout)
    folder.columns = Columns(folder.layout)  # each rank goes through all shares in the same order
    for rank in range(distributed.get_world_size()):  # in turns, so that memory does not grow with the ranks
        message = [outcome]
        distributed.broadcast_object_list(message, rank)
        if isinstance(message[0], Exception):
            raise message[0]
        share, shown = message[0]
        spellings.merge(shown)
        pieces, sample.pieces = sample.pieces + [_agreeing(piece, folder) for piece in share.pieces], []
        sample.limit, sample.seen = min(sample.limit, share.limit), sample.seen + share.seen
        for piece in pieces:
            sample.add(piece)
        for name, rows in share.examples.items():
            sample.examples[name] = rows | sample.examples.get(name, {})
        sample.trim()
    folder.spellings = spellings
    return sample


def _agreeing(piece: pa.Table, folder: Folder) -> pa.Table:
    name = folder.name_of(origin_of(piece[NUMBER][0].as_py())) if len(piece) else folder.source
    return folder.columns.add(piece.drop_columns(_HASH), name).append_column(_HASH, piece[_HASH])


def _note_categories(sample: _Sample, piece: pa.Table, layout: Layout) -> None:
    for name in piece.column_names:
        column = piece[name]
        worded = not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type))
        if among(name, layout.categorical_columns + (layout.context_columns + layout.known_columns) * worded):
            known = sample.examples.setdefault(name, {})
            for value in column.unique()[: MOST_LEVELS + 1] if len(known) <= MOST_LEVELS else ():
                if value.as_py() not in known:
                    place = pc.index(pc.equal(column, value) if value.is_valid else column.is_null(), True)
                    known[value.as_py()] = piece.take([max(place.as_py(), 0)])


def _missing_examples(sample: _Sample) -> list[pa.Table]:
    """Single rows, for the categories that no sampled series has."""
    rows: dict[int, pa.Table] = {}
    for name, known in sample.examples.items():
        if len(known) <= MOST_LEVELS:  # otherwise these are numbers, as text
            columns = (piece[name] for piece in sample.pieces if name in piece.column_names)
            met = {value for column in columns for value in column.unique().to_pylist()}
            rows |= {row[NUMBER][0].as_py(): row for value, row in known.items() if value not in met}
    return list(rows.values())
