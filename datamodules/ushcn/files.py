"""The publisher's daily state files, whose fixed-width layout is described in NDP-070."""

from pathlib import Path

import numpy as np

from lightning_njode.core import InputError, text
from lightning_njode.datamodules.base import Arrays
from lightning_njode.tables import read_bytes

ELEMENTS = ("PRCP", "SNOW", "SNWD", "TMAX", "TMIN")
_WIDTH, _MISSING = 264, -9999


def read_state_files(paths: list[Path]) -> Arrays:
    """The `station`, `day`, `channel` and `value` of every entry that is present and has no quality flag."""
    parts = [_read(path) for path in paths]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _read(path: Path) -> Arrays:
    numbered = [
        (n, line)
        for n, line in enumerate(text.as_utf8(read_bytes(path), str(path)).splitlines(), 1)
        if line.strip()
    ]
    try:
        return _parse([line for _, line in numbered])
    except ValueError:
        bad = next((number for number, line in numbered if not _is_record(line)), 1)
        raise InputError(
            f"{path}, line {bad}: this is not a monthly USHCN record of {_WIDTH} characters. Give a whole state "
            "file such as state17_ME.txt.gz, or the benchmark's .csv."
        ) from None


def _is_record(line: bytes) -> bool:
    try:
        _parse([line])
    except ValueError:
        return False
    return True


def _parse(lines: list[bytes]) -> Arrays:
    if not lines or not all(_WIDTH - 3 <= len(line.rstrip()) <= _WIDTH for line in lines):
        raise ValueError
    day = np.dtype([("value", "S5"), ("measurement", "S1"), ("quality", "S1"), ("source", "S1")])
    layout = np.dtype(
        [("station", "S6"), ("year", "S4"), ("month", "S2"), ("element", "S4"), ("days", day, 31)]
    )
    records = np.frombuffer(b"".join(line.rstrip().ljust(_WIDTH) for line in lines), layout)
    channel = np.array([ELEMENTS.index(element.decode()) for element in records["element"]], np.uint8)
    month = (12 * (records["year"].astype(int) - 1970) + records["month"].astype(int) - 1).astype(
        "datetime64[M]"
    )
    days, values = (
        month.astype("datetime64[D]")[:, None] + np.arange(31),
        records["days"]["value"].astype(int),
    )
    kept = (values != _MISSING) & (records["days"]["quality"] == b" ") & (days < month[:, None] + 1)
    record = kept.nonzero()[0]
    station = records["station"].astype(np.int32)[record]
    return {
        "station": station,
        "day": days[kept],
        "channel": channel[record],
        "value": values[kept].astype(np.float32),
    }
