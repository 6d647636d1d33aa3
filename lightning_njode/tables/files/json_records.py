"""The records of a JSON or JSON lines file."""

import json
import re
from typing import Any

import pandas as pd

from lightning_njode.core import InputError, require
from lightning_njode.tables.cells import require_rows

_START = re.compile(rb'\s*(?:\[\s*[{\]]|\{\s*")')


def is_json(text: bytes) -> bool:
    return bool(_START.match(text))


def json_frame(text: bytes, source: str) -> pd.DataFrame:
    """The index holds each record's line or, in a list, its position from 1. Nested names are joined by `_`."""
    try:
        records = _records_in(_parsed(text), source)
        numbers = list(range(1, len(records) + 1))
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise _not_json(source, error.lineno, error) from error
        numbers, records = _lines(text, source)
    require_rows(records, source)
    for number, record in zip(numbers, records, strict=True):
        require(
            isinstance(record, dict), f"{source}, row {number}: this is no record. Write it as an object."
        )
    return pd.DataFrame(list(map(_flat, records)), index=numbers, dtype=object)


def _parsed(text: bytes) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise json.JSONDecodeError("It is nested too deeply", "", 0) from None


def _lines(text: bytes, source: str) -> tuple[list[int], list[Any]]:
    numbers, records = [], []
    for number, line in enumerate(text.splitlines(), 1):
        if line.strip():
            try:
                records.append(_parsed(line))
            except json.JSONDecodeError as error:
                raise _not_json(source, number, error) from error
            numbers.append(number)
    return numbers, records


def _records_in(content: Any, source: str) -> list[Any]:
    """A list of records, an object with one such list, or a single record."""
    if isinstance(content, list):
        return content
    lists = [name for name, part in content.items() if isinstance(part, list) and part]
    tables = [name for name in lists if isinstance(content[name][0], dict)]
    require(
        len(tables) == 1 or not (lists or all(isinstance(part, dict) for part in content.values())),
        f"{source} does not hold one list of records. Write it as one, as to_json(orient='records') does.",
    )
    return content[tables[0]] if tables else [content]


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{name}_")
        else:
            flat[prefix + name] = value
    return flat


def _not_json(source: str, line: int, error: json.JSONDecodeError) -> InputError:
    return InputError(
        f"{source}, row {line}: this is not valid JSON ({error.msg}). Correct it, or export it again."
    )
