"""From a model's variables back to the user's columns."""

from lightning_njode.core import Schema, Variable


def column_of(name: str, schema: Schema) -> str:
    """The levels of a category, such as `ward=3`, go together."""
    levels = schema.table.get("levels") or {}
    columns = {f"{column}={level}": column for column, own in levels.items() for level in own}
    return columns.get(name, name)


def places_by_column(variables: tuple[Variable, ...], schema: Schema) -> dict[str, list[int]]:
    places: dict[str, list[int]] = {}
    for i, variable in enumerate(variables):
        places.setdefault(column_of(variable.name, schema), []).append(i)
    return places
