"""Whether series are comparable, as patients in a trial are: they share a unit, and a course from their start."""

from lightning_njode.core import SeriesSet, side_by_side
from lightning_njode.models.anchored.features.settings import Settings

# Series that share so long a stretch of dates also share its shocks, which the networks would take for effects of age.
_HORIZONS_OF_A_CALENDAR = 4
_ALIKE = 3.0  # `prior_steps`. Below it, the series' steps differ by more than a factor of about 1.8
# From so many rows on, a series knows more of itself than unlike ones do. Times without dates are more often ages.
_LONG_WITH_DATES, _LONG_WITHOUT = 12, 48


def are_comparable(data: SeriesSet, settings: Settings) -> bool:
    """For a split by series, once the step scale is fitted."""
    dates, scale = settings.schema.dates, settings.step_scale
    if dates and side_by_side(data, _HORIZONS_OF_A_CALENDAR * settings.horizon):
        return False
    unlike = (scale.scale_free | (scale.prior_steps < _ALIKE)).all()
    long = data.history.lengths.median() >= (_LONG_WITH_DATES if dates else _LONG_WITHOUT)
    return not (unlike and long and settings.robust)  # a model of format 2 goes on as it began
