"""From a file or a table in memory to its cells. A file on its own and a file in a folder take this one way."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from pyarrow import feather, parquet

from lightning_njode.core import InputError, files, require, text
from lightning_njode.tables.cells import Cells, NoRows, among
from lightning_njode.tables.files.delimited import FENCE, from_text
from lightning_njode.tables.files.frames import from_frame
from lightning_njode.tables.files.headers import Expected
from lightning_njode.tables.files.json_records import is_json, json_frame
from lightning_njode.tables.files.opening import kind_of, opened, read_bytes
from lightning_njode.tables.files.parts import Part
from lightning_njode.tables.files.rows import without_labels
from lightning_njode.tables.files.skipping import Skipping
from lightning_njode.tables.files.statistical import PROGRAMS, statistical_frame
from lightning_njode.tables.files.workbooks import from_workbook
from lightning_njode.tables.layout import Layout

PIECE_BYTES = 16_000_000  # of text that is read at once, where a file is read in pieces
_ARCHIVE = re.compile(rb"(?im)^@data\s*$")  # as in .ts, .tsf and .arff files


@dataclass(frozen=True)
class Reading:
    """How to read a table's files.

    Attributes:
        zone: The one in which to give instants that a file holds without one.
        role: What messages call a table in memory.
    """

    expected: Expected
    encoding: str | None = None
    sheet: str | int | None = None
    skipping: Skipping = field(default_factory=Skipping)
    zone: str | None = None
    role: str = "DataFrame"

    @classmethod
    def of(cls, layout: Layout, role: str, given: Sequence[str] = ()) -> "Reading":
        """The columns that are `given` otherwise, as by a folder's name, need not be in the file."""
        keys, time = (
            [name for name in own if not among(name, [*given, *layout.implied])]
            for own in (layout.id_column, layout.time_column)
        )
        expected = Expected(keys, time, layout.named_columns, (layout.value_columns or ["value"])[0])
        spelling = layout.format
        skipping = Skipping(spelling.skip_rows, layout.skipped_rows)
        return cls(expected, spelling.encoding, spelling.sheet, skipping, layout.local_zone, role)


def read_cells(table: Any, reading: Reading) -> Cells:
    if isinstance(table, Part):
        cells = from_frame(table.in_order(), reading.expected, table.source, numbered=True)
        cells = replace(cells, origins=table.origins, **table.spelling)
    elif isinstance(table, str | Path):
        cells = _from_content(read_bytes(table), str(table), reading)
    else:
        cells = from_frame(table, reading.expected, f"The {reading.role}")
    return without_labels(cells, reading.expected.time)


def read_in_pieces(location: files.Location, source: str, reading: Reading) -> Iterator[Cells]:
    """The cells of `read_cells`, but of a long text only so many at a time. A file without rows gives none."""
    with opened(location, source) as content:
        start = content.read(PIECE_BYTES)
        encoding = None
        if kind_of(start) == "text" and len(start) == PIECE_BYTES:
            encoding = text.encoding_of_start(start, source)
        if encoding is None or is_json(start.removeprefix(b"\xef\xbb\xbf")):
            pieces: Iterable[Cells | None] = [
                _or_none(_from_content, start + content.read(), source, reading)
            ]
        else:
            pieces = _text_in_pieces(_whole_rows(start, content, encoding), source, reading)
        for cells in filter(None, pieces):
            yield without_labels(cells, reading.expected.time)


def with_instants(table: pa.Table, stored: Any, zone: str | None) -> pa.Table:
    """Spark and Hive write instants as INT96, in UTC and without saying so. `stored` is the Parquet schema."""
    instants = {column.name for column in stored if column.physical_type == "INT96"} if zone else ()
    for i, own in enumerate(table.schema):
        if own.name in instants:
            table = table.set_column(i, own.name, table[i].cast(pa.timestamp(own.type.unit, zone)))
    return table


def _or_none(read: Any, *arguments: Any) -> Cells | None:
    try:
        return read(*arguments)
    except NoRows:
        return None


def _from_content(raw: bytes, source: str, reading: Reading) -> Cells:
    kind, expected = kind_of(raw), reading.expected
    if kind == "workbook":
        cure = (
            "Save the queries as a file of their own."
            if reading.role == "queries"
            else "Set format.sheet to one."
        )
        return from_workbook(raw, expected, reading.sheet, reading.skipping, source, cure)
    if kind in PROGRAMS:
        return from_frame(statistical_frame(raw, kind, reading.encoding, source), expected, source)
    if kind in ("Parquet", "Arrow"):
        try:
            if kind == "Arrow":
                return from_frame(feather.read_table(pa.BufferReader(raw)), expected, source)
            file = parquet.ParquetFile(pa.BufferReader(raw))
            return from_frame(with_instants(file.read(), file.schema, reading.zone), expected, source)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"{source} is not a whole {kind} file ({error}). Export it again.") from error
    lines = _checked(raw, source, reading)
    if FENCE.match(lines) and is_json(bare := FENCE.sub(b"", lines)):
        lines = bare
    if is_json(lines):
        return from_frame(json_frame(lines, source), expected, source, numbered=True)
    lines, skipped = _without_skipped(lines, source, reading.skipping)
    return replace(from_text(lines, expected, source), skipped=skipped)


def _checked(raw: bytes, source: str, reading: Reading, rows_before: int = 0) -> bytes:
    """As UTF-8."""
    lines = text.as_utf8(raw, source, reading.encoding)
    if (nul := lines.find(b"\0")) >= 0:
        row = rows_before + lines.count(b"\n", 0, nul) + 1
        raise InputError(
            f"{source}, row {row}: a NUL byte, so the file is damaged or is no table. Export it again."
        )
    require(
        not _ARCHIVE.search(lines, 0, 100_000),
        f"{source} is no table, but a list of whole series, as .ts, .tsf and .arff files are. Convert it to a table "
        "with a row for each id and time.",
    )
    return lines.rstrip(b"\x1a")  # the end-of-file mark of DOS


def _without_skipped(lines: bytes, source: str, skipping: Skipping) -> tuple[bytes, dict[str, int]]:
    if not skipping:
        return lines, {}
    rows = lines.splitlines(keepends=True)
    skipped = skipping.among(rows, source)
    for number in skipped:
        rows[int(number) - 1] = b"\r\n"  # an empty line keeps the other rows' numbers
    return b"".join(rows), skipped


def _text_in_pieces(blocks: Iterator[bytes], source: str, reading: Reading) -> Iterator[Cells | None]:
    """Each later block is read under the lines that come before the first one's data."""
    lines, skipped = _without_skipped(_checked(next(blocks), source, reading), source, reading.skipping)
    cells = replace(from_text(lines, reading.expected, source), skipped=skipped)
    top = lines[:1_000_000].splitlines(keepends=True)[: cells.frame.index[0] - 1]
    done = _count_lines(lines)
    yield cells
    for block in blocks:
        lines = _checked(block, source, reading, done)
        later = _or_none(from_text, b"".join([*top, lines]), reading.expected, source, done - len(top))
        yield later and replace(later, skipped=skipped)
        done += _count_lines(lines)


def _count_lines(lines: bytes) -> int:
    return lines.count(b"\n") or lines.count(b"\r")


def _whole_rows(start: bytes, content: IO[bytes], encoding: str) -> Iterator[bytes]:
    """Blocks that end with a row, and so not between quotes. Only UTF-16 and UTF-32 must be decoded to find one."""
    block, waiting = start, b""
    recoded = text.recoder(encoding)
    while block:
        waiting += recoded(block)
        end = (waiting.rfind(b"\n") + 1) or (waiting.rfind(b"\r", 0, -1) + 1)
        if waiting.count(b'"', 0, end) % 2:  # a quoted cell may span lines, and a lone inch mark never closes
            opening = waiting.rfind(b"\n", 0, waiting.rfind(b'"', 0, end)) + 1
            end = opening if opening > end // 2 else end
        if end:
            yield waiting[:end]
        block, waiting = content.read(PIECE_BYTES), waiting[end:]
    if waiting.strip():
        yield waiting
