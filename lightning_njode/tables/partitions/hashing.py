"""A number for each row's id. Ids that `read_ids` takes for one, such as 7, 7.0 and " 7", get the same."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lightning_njode.tables.cells import as_text, header_of, no_column
from lightning_njode.tables.parsing.names import WHOLE_WITH_FRACTION

_WHOLE = r"^-?[0-9]{1,18}$"


def id_hashes(rows: pa.Table | pd.DataFrame, columns: Sequence[str], source: str) -> np.ndarray:
    """[rows] uint64, evenly spread, and the same in every process."""
    headers = rows.column_names if isinstance(rows, pa.Table) else list(rows)
    hashes = np.zeros(len(rows), np.uint64)
    for name in columns:
        header = header_of(name, headers, source)
        if header is None:
            raise no_column(source, name, headers)
        hashes = pd.util.hash_array(hashes ^ _codes(rows[header]))
    return hashes


def _codes(column: Any) -> np.ndarray:
    """A whole number stands for itself, however it is spelt."""
    if isinstance(column, pd.Series):
        column = pa.array(column if column.dtype.kind in "iuf" else as_text(column.astype(object)))
    if pa.types.is_integer(column.type):
        return np.asarray(column.fill_null(0).cast(pa.int64(), safe=False)).view(np.uint64)
    if pa.types.is_floating(column.type):
        return np.nan_to_num(np.asarray(column, float)).clip(-1e18, 1e18).astype(np.int64).view(np.uint64)
    if not (pa.types.is_string(column.type) or pa.types.is_large_string(column.type)):
        return _codes(column.to_pandas())
    encoded = pa.chunked_array(column if isinstance(column, pa.ChunkedArray) else [column]).fill_null("")
    encoded = encoded.combine_chunks().dictionary_encode()
    names = pc.replace_substring_regex(
        pc.utf8_trim_whitespace(encoded.dictionary), WHOLE_WITH_FRACTION, r"\1"
    )
    if not pc.all(pc.string_is_ascii(names)).as_py():
        names = pc.utf8_normalize(names, "NFKD")
    whole = np.asarray(pc.match_substring_regex(names, _WHOLE))
    codes = np.zeros(len(names), np.uint64)
    codes[whole] = _codes(names.filter(whole).cast(pa.int64()))
    codes[~whole] = pd.util.hash_array(np.asarray(names.filter(~whole), object), categorize=False)
    return codes[np.asarray(encoded.indices)]
