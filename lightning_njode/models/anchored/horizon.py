"""A horizon for data that names none."""

from lightning_njode.core import DAY, Schema

_GAPS = 6
_MOST_GAPS = 60
_ROUND_SPANS = (1, 60, 3600, DAY, 7 * DAY)


def usual_horizon(schema: Schema) -> float:
    """The shortest season if it is not too many rows long, or else a few of the usual gaps, as a round number."""
    gap = schema.time_unit / 10
    if schema.seasons and (season := schema.seasons[0]).period <= _MOST_GAPS * gap:
        return 366 * DAY if season.yearly else season.period
    span = _GAPS * gap
    unit = max((unit for unit in _ROUND_SPANS if schema.dates and 2 * unit <= span), default=None)
    return float(f"{span:.2g}") if unit is None else unit * round(span / unit)
