"""The usual gap between rows, and a horizon for data that names none."""

from lightning_njode.core import DAY, Schema

_GAPS_IN_TIME_UNIT = 10  # as `fit_schema` sets it
_GAPS_IN_HORIZON = 6
_LONGEST_SEASON = 60  # gaps; a longer season is too far ahead to be a default
_ROUND_SPANS = (1, 60, 3600, DAY, 7 * DAY)


def usual_gap(schema: Schema) -> float:
    return schema.time_unit / _GAPS_IN_TIME_UNIT


def usual_horizon(schema: Schema) -> float:
    """The shortest season if it is not too many rows long, or else a few of the usual gaps, as a round number."""
    gap = usual_gap(schema)
    if schema.seasons and (season := schema.seasons[0]).period <= _LONGEST_SEASON * gap:
        return 366 * DAY if season.yearly else season.period
    span = _GAPS_IN_HORIZON * gap
    unit = max((unit for unit in _ROUND_SPANS if schema.dates and 2 * unit <= span), default=None)
    return float(f"{span:.2g}") if unit is None else unit * round(span / unit)
