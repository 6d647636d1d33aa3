"""The verdict on each measurement: believed, a code, or doubted.

A value is doubted while the odds of a fault, divided by what its witnesses say, are above 1. It is judged when it
arrives, and once more when the channel's next value does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from lightning_njode.core.measured import Measured
from lightning_njode.core.outliers import windows
from lightning_njode.core.outliers.codes import looks_like_code
from lightning_njode.core.outliers.odds import FREEDOM, Likelihoods, Noise
from lightning_njode.core.outliers.screen import Screen
from lightning_njode.core.outliers.windows import WINDOW, later_ones
from lightning_njode.core.outliers.witnesses import RECALL, bayes_factor, have_precedent

# Saved streams hold positions in these. Only the first is a wrong value, and the others are doubts.
REASONS = ("code for no value", "stray zero", "slipped decimal point", "possible code")
BELIEVED, CODE, _ZERO, _SLIP, _POSSIBLE_CODE = range(-1, len(REASONS))


class Verdicts(NamedTuple):
    """On those of a channel's values that were in question, [M] each. All others are believed."""

    places: np.ndarray  # among the channel's values
    on_arrival: np.ndarray  # a position in `REASONS`, or `BELIEVED`
    latest: np.ndarray  # the same, once the next value has come
    settled_by: np.ndarray  # the place of that value, which for a code is its own, or -1 if it has not come
    jumped: np.ndarray  # bool, so that it can be a precedent

    @classmethod
    def alike(cls, places: np.ndarray, reason: int, settled_by: np.ndarray) -> "Verdicts":
        reasons = np.full(len(places), reason)
        return cls(places, reasons, reasons, settled_by, np.zeros(len(places), bool))


_NONE = Verdicts.alike(np.zeros(0, int), BELIEVED, np.zeros(0, int))


def judge(
    screen: Screen,
    channels: Sequence[Measured],
    coded: Sequence[np.ndarray],
    excused: Sequence[np.ndarray],
    wanted: np.ndarray | None = None,
    jumped: np.ndarray | None = None,
) -> list[Verdicts]:
    """For each of the `channels`, whose `rows` count alike.

    Args:
        coded: For each channel, which of its values are codes.
        excused: Likewise, those whose jump a dose, a control or a known value explains.
        wanted: By row, which values to judge. By default all.
        jumped: By row and channel, which of the others have jumped.
    """
    measurements = [own.without(codes) for own, codes in zip(channels, coded, strict=True)]
    verdicts = []
    for channel, (own, noise) in enumerate(zip(measurements, screen.noise, strict=True)):
        codes = coded[channel].nonzero()[0]
        parts = [Verdicts.alike(codes, CODE, codes)] if len(codes) else []
        candidates = codes[:0] if noise is None else noise.candidates(own.values, own.series)
        places = candidates if wanted is None else candidates[wanted[own.rows[candidates]]]
        if noise is not None and len(places):
            among_all = np.flatnonzero(~coded[channel])
            places = places[~excused[channel][among_all[places]]]
            followed = own.series.take(places + 1, mode="clip") == own.series[places]
            followed &= places + 1 < len(own.values)
            by = np.where(followed, among_all.take(places + 1, mode="clip"), -1)
            # Most are a series' first value, which is spared the work if it is usual and the next one is near it.
            plain = (places == 0) | (own.series[places - 1] != own.series[places])
            plain &= noise.are_usual(own.values[places]) & ~(followed & np.isin(places + 1, candidates))
            parts.append(Verdicts.alike(among_all[places[plain]], BELIEVED, by[plain]))
            if not plain.all():
                places, followed, by = places[~plain], followed[~plain], by[~plain]
                earlier = places[:0] if jumped is None else np.flatnonzero(jumped[own.rows, channel])
                on_arrival, latest, jumps = _doubts(screen, measurements, channel, places, followed, earlier)
                parts.append(Verdicts(among_all[places], on_arrival, latest, by, jumps))
        verdicts.append(Verdicts(*map(np.concatenate, zip(*parts, strict=True))) if parts else _NONE)
    return verdicts


def still_needed(own: Measured, reasons: np.ndarray, jumped: np.ndarray) -> np.ndarray:
    """Which of a channel's settled values can bear on the verdict on a later one."""
    everything = np.ones(len(reasons), bool)
    last = np.arange(len(reasons)) + later_ones(everything, own.series)
    kinds = (~looks_like_code(own.values), WINDOW), (reasons != CODE, WINDOW), (everything, 1)
    recent = np.any([kind & (later_ones(kind, own.series) < size) for kind, size in kinds], 0)
    return recent | (jumped & (own.times >= own.times[last] - RECALL))


def _doubts(
    screen: Screen,
    measurements: list[Measured],
    channel: int,
    places: np.ndarray,
    followed: np.ndarray,
    earlier_jumps: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """For the values at `places`: the verdicts on arrival and at last, and whether each has jumped."""
    noise, (values, times, owner, rows) = screen.noise[channel], measurements[channel]
    assert noise is not None
    x, earlier = values[places], windows.before(values, owner, places, owner[places])
    reasons = np.select([x == 0, looks_like_code(x)], [_ZERO, _POSSIBLE_CODE], _SLIP)
    at_first = noise.likelihoods(x, earlier)
    jumped = at_first.jumped & ~np.isnan(earlier[:, 0])

    def verdict(found: Likelihoods, neighbours: np.ndarray, aftermath: np.ndarray) -> np.ndarray:
        ordinary, jump, fault = noise.parts(found)
        doubted = (fault > ordinary + jump) & _less_usual(noise, x, neighbours)
        if len(own := np.flatnonzero(doubted)):  # only these need their witnesses heard
            shared = screen.occasions[channel].further_jumps(
                times[places[own]], found.up[own], screen.dates, screen.zone
            )
            support = aftermath[own] * bayes_factor(
                _chance_of_row(screen, measurements, channel, rows[places[own]])
            )
            doubted[own] = fault[own] > (ordinary[own] + jump[own] + shared * found.jump[own]) * support
            if screen.dates:
                jumps = np.union1d(earlier_jumps, places[jumped])
                doubted[own] &= ~have_precedent(measurements[channel], places[own], jumps, screen.zone)
        return np.where(doubted, reasons, BELIEVED)

    on_arrival = verdict(at_first, earlier, np.ones(len(x)))
    if not followed.any():
        return on_arrival, on_arrival, jumped
    following = np.where(followed, values.take(places + 1, mode="clip"), np.nan)
    aftermath, between = np.ones(len(x)), followed & ~np.isnan(earlier[:, 1])
    aftermath[between] = noise.aftermath(x[between], following[between], earlier[between])
    around = np.column_stack([following, earlier])
    latest = verdict(noise.likelihoods(x, around, adjacent=2), around, aftermath)
    return on_arrival, np.where(followed, latest, on_arrival), jumped


def _less_usual(noise: Noise, x: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Of two values alone, either may be the fault. Only the one that is less usual in the channel is doubted."""
    paired = (~np.isnan(neighbours)).sum(1) == 1
    own, other = (np.abs(noise.z(value) - noise.centre) for value in (x, np.fmax.reduce(neighbours, 1)))
    return ~paired | (own > other)


def _chance_of_row(
    screen: Screen, measurements: list[Measured], channel: int, rows: np.ndarray
) -> np.ndarray:
    """That of the largest step among the other channels in each of the `rows`, by Bonferroni's bound."""
    largest, count = np.zeros(len(rows)), np.zeros(len(rows))
    for other, (own, noise) in enumerate(zip(measurements, screen.noise, strict=True)):
        if other == channel or noise is None or len(own.rows) < 2:
            continue
        places = own.rows.searchsorted(rows).clip(1, len(own.rows) - 1)
        stepped = (own.rows[places] == rows) & (own.series[places] == own.series[places - 1])
        steps = noise.in_steps(own.values[places], own.values[places - 1])
        largest, count = np.maximum(largest, steps * stepped), count + stepped
    return 2 * stdtr(FREEDOM, -largest) * np.maximum(count, 1)
