"""Values that are yes or no, which a model sees as 1 or 0."""

from dataclasses import replace

import pandas as pd

from lightning_njode.tables.cells import MISSING, Cells, is_text
from lightning_njode.tables.layout import Layout

_NUMBERS = {"yes": "1", "y": "1", "true": "1", "no": "0", "n": "0", "false": "0"}


def words_of(column: pd.Series, layout: Layout) -> dict[str, str]:
    """Each of a column's words with its number as text, if it has no other cells but empty ones."""
    empty = {"", *MISSING, *map(str.lower, layout.missing_values)}
    if not is_text(column) or not column[:20].str.lower().isin([*_NUMBERS, *empty]).all():
        return {}
    words = [word for word in column.unique() if word.lower() not in empty]
    return (
        {word: _NUMBERS[word.lower()] for word in words}
        if all(word.lower() in _NUMBERS for word in words)
        else {}
    )


def with_flags_as_numbers(cells: Cells, layout: Layout) -> Cells:
    headers = filter(None, map(cells.find, layout.value_columns + layout.input_columns))
    flags = {name: cells[name].replace(words) for name in headers if (words := words_of(cells[name], layout))}
    return replace(cells, frame=cells.frame.assign(**flags)) if flags else cells
