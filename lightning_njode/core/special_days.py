"""Days that stand out in every year, as holidays do, and the rules that they can follow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from dateutil.easter import easter
from torch import Tensor

from lightning_njode.core.seasons import local_days

# Checkpoints store the rules by name, so the names must not depend on the locale.
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_ORDINALS = ("first", "second", "third", "fourth", "last")
_AFTER_EASTER = {
    -2: "Good Friday",
    -1: "Holy Saturday",
    0: "Easter Sunday",
    1: "Easter Monday",
    39: "Ascension Day",
    50: "Whit Monday",
}
_DATES = [f"{day} {month}" for month in _MONTHS for day in range(1, 32)]
_WEEKDAYS_OF_MONTHS = [
    f"the {ordinal} {weekday} of {month}"
    for month in _MONTHS
    for weekday in _WEEKDAYS
    for ordinal in _ORDINALS
]
RULES = (*_DATES, *_WEEKDAYS_OF_MONTHS, *_AFTER_EASTER.values())
NO_RULE = len(RULES)


@dataclass(frozen=True)
class SpecialDays:
    """Those that a table shows.

    Attributes:
        effects: By the name of each rule, how its days differ from others. The largest is 1 or -1.
        zone: The zone whose days they are.
    """

    effects: dict[str, float]
    zone: str | None = None

    def at(self, times: Tensor) -> Tensor:
        """The effect at each time, which is zero on an ordinary day. Of two rules, the stronger counts."""
        days, places = np.unique(local_days(times.cpu().numpy().ravel(), self.zone), return_inverse=True)
        effects = self._by_rule[rules_of(days)]
        strongest = np.take_along_axis(effects, np.abs(effects).argmax(0)[None], 0)[0]
        return times.new_tensor(strongest[places].reshape(times.shape))

    @cached_property
    def _by_rule(self) -> np.ndarray:
        """The effect of each of `RULES`, and zero for `NO_RULE`."""
        return np.array([self.effects.get(rule, 0.0) for rule in RULES] + [0.0])


def rules_of(days: np.ndarray) -> np.ndarray:
    """The rules that `days` [N] follow, as places in `RULES` or `NO_RULE`: [4, N]."""
    months = days.astype("M8[M]")
    month, day = months.astype(int) % 12, (days - months).astype(int)
    weekday = (days.astype(int) + 3) % 7  # the count starts on a Thursday
    first = len(_DATES) + (month * len(_WEEKDAYS) + weekday) * len(_ORDINALS)
    counted = np.where(day < 28, first + day // 7, NO_RULE)
    last = np.where((days + 7).astype("M8[M]") != months, first + len(_ORDINALS) - 1, NO_RULE)
    return np.stack([31 * month + day, counted, last, _rules_of_easter(days)])


def _rules_of_easter(days: np.ndarray) -> np.ndarray:
    years, places = np.unique(days.astype("M8[Y]").astype(int) + 1970, return_inverse=True)
    sundays = np.array([easter(year) for year in years.clip(1, 9999).tolist()], "M8[D]")
    after, rules = (days - sundays[places]).astype(int), np.full(len(days), NO_RULE)
    for place, offset in enumerate(_AFTER_EASTER, NO_RULE - len(_AFTER_EASTER)):
        rules[after == offset] = place
    return rules
