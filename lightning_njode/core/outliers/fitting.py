"""Measuring a `Screen` on training series, some of whose values may be wrong."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lightning_njode.core.measured import Measured, measured
from lightning_njode.core.outliers import windows
from lightning_njode.core.outliers.codes import Range
from lightning_njode.core.outliers.odds import FREEDOM, MEDIAN_STEP, Likelihoods, Noise
from lightning_njode.core.outliers.screen import Screen, changes
from lightning_njode.core.outliers.witnesses import Occasions
from lightning_njode.core.series import SeriesSet

COVARIATES = ("control", "dose", "context", "known")
# A later history may have faults, and true jumps, where the training table had none.
LEAST_FAULTS, LEAST_JUMPS = 1e-3, 2e-4
_MOST_FAULTS = 0.03  # what is commoner than this is the channel's behaviour
_AT_REST = 0.5  # an input only explains a jump if it is at rest in more of the rows than this
_FEWEST_STEPS, _MOST_STEPS = 4, 20_000
_KNEES = np.logspace(-3, 1, 9)  # that are tried, in median sizes
_LEAST_WHOLE_KNEE = 3.0  # so that a count of 0 lies as near to 1 as 2 does
_DECILES_APART = 2.88  # the first and the last, in scales of Student's t
_MOST_VALUES, _STRETCH = 400_000, 2000  # which show the rarest rates that count
_ROUNDS = 20
_AT_ONCE = 50_000


def fit_screen(
    train: SeriesSet,
    bounds: Sequence[tuple[float, float]],
    doubting: Sequence[bool],
    witnesses: SeriesSet | None = None,
    until: float = math.inf,
    dates: bool = False,
    zone: str | None = None,
) -> Screen:
    """What the training series have shown.

    Args:
        bounds: The values that each channel can take at all.
        doubting: Whether each channel's values can be doubted.
        witnesses: The series whose jumps on one occasion bear each other out. By default those of `train`.
        until: The last time whose values may bear out those of another time.
    """
    ranges, noises, occasions = [], [], []
    for channel, (least, most) in enumerate(bounds):
        own = measured(train, channel, exact=True)
        ranges.append(Range.fit(own.values, own.series, least, most))
        own = _without_codes(own, ranges[-1])
        noises.append(noise := _fit_noise(own) if doubting[channel] else None)
        if noise is None:
            occasions.append(Occasions())
            continue
        if witnesses is not None:
            own = _without_codes(measured(witnesses, channel, exact=True), ranges[-1])
        places, found = _steep_steps(noise, own)
        jumps = np.full(len(own.values), -1)
        jumps[places] = np.where(found.jumped, found.up, -1)
        occasions.append(Occasions.count(own.times, jumps, min(until, own.times.max()), dates, zone))

    covariates = {name: x for name in COVARIATES if (x := _covariates(train, name)) is not None}
    of_covariates = {
        name: tuple(Range.fit(x[~np.isnan(x)], None, -math.inf, math.inf) for x in columns.T)
        for name, columns in covariates.items()
    }
    controls: tuple[int, ...] = ()
    if "control" in covariates:
        at_rest = ~changes(covariates["control"], windows.opens_series(train.history.series().numpy()))
        controls = tuple(np.flatnonzero(at_rest.mean(0) > _AT_REST).tolist())
    usual = tuple(map(_usual_value, covariates["known"].T)) if "known" in covariates else ()
    return Screen(
        {"values": tuple(ranges), **of_covariates},
        tuple(noises),
        tuple(occasions),
        controls,
        usual,
        dates,
        zone,
    )


def _covariates(data: SeriesSet, name: str) -> np.ndarray | None:
    if name in data.static:
        return data.static[name].numpy()
    return data.column(name).numpy() if name in data.history.columns else None


def _usual_value(known: np.ndarray) -> float | None:
    known = known[~np.isnan(known)]
    middle = float(np.median(known)) if len(known) else math.nan
    return middle if (known == middle).sum() > _AT_REST * len(known) else None


def _without_codes(own: Measured, found: Range) -> Measured:
    return own.without(found.are_codes(own.values, own.series))


def _fit_noise(own: Measured) -> Noise | None:
    """None if the channel has hardly moved, and so gives no measure."""
    own = _sample(own)
    values, owner = own.values, own.series
    moves = np.flatnonzero((np.diff(owner) == 0) & (np.diff(values) != 0) & (values[1:] * values[:-1] != 0))
    if len(moves) < _FEWEST_STEPS:
        return None
    moves = moves[:: len(moves) // _MOST_STEPS + 1]
    start, end = values[moves], values[moves + 1]
    whole = bool((end == end.round()).mean() > 0.98)
    knees = np.maximum(_KNEES * np.median(np.abs(end)), _LEAST_WHOLE_KNEE * whole)
    _, knee, step = max(_scored_knee(start, end, knee) for knee in knees)
    low, centre, high = np.arcsinh(np.quantile(values, [0.1, 0.5, 0.9]) / knee).tolist()
    spread = max((high - low) / _DECILES_APART, step)
    even = (LEAST_FAULTS, LEAST_FAULTS)
    return _with_rates(Noise(knee, step, centre, spread, whole, even, even, LEAST_FAULTS), own)


def _sample(own: Measured) -> Measured:
    """Stretches from all through a large channel, each as a series of its own."""
    if len(own.values) <= _MOST_VALUES:
        return own
    starts = np.linspace(0, len(own.values) - _STRETCH, _MOST_VALUES // _STRETCH).astype(int)
    stretch, step = np.divmod(np.arange(len(starts) * _STRETCH), _STRETCH)
    chosen = Measured(*(field[starts[stretch] + step] for field in own))
    return chosen._replace(series=chosen.series + stretch)


def _scored_knee(start: np.ndarray, end: np.ndarray, knee: float) -> tuple[float, float, float]:
    """The mean log likelihood of the steps from `start` to `end`, the `knee`, and the steps' scale."""
    steps = np.abs(np.arcsinh(end / knee) - np.arcsinh(start / knee))
    scale = max(float(np.median(steps)) / MEDIAN_STEP, 1e-12)
    # A jump or a fault costs the same under every knee, so that it does not choose one.
    cost = (FREEDOM + 1) / 2 * np.log1p(np.minimum(steps / scale, 6) ** 2 / FREEDOM)
    stretch = (np.log(np.hypot(start, knee)) + np.log(np.hypot(end, knee))) / 2
    return -float((cost + stretch).mean()) - math.log(scale), float(knee), scale


def _with_rates(noise: Noise, own: Measured) -> Noise:
    """The rates of jumps and faults, by expectation maximisation."""
    _, found = _steep_steps(noise, own)
    numbers = [~found.placeholder & (found.up == side) for side in (0, 1)]

    def rate(shares: np.ndarray, least: float) -> float:
        return max(float(shares.sum()) / len(own.values), least)

    for _ in range(_ROUNDS):
        ordinary, jump, fault = noise.parts(found)
        jump, fault = jump / (ordinary + jump + fault), fault / (ordinary + jump + fault)
        noise = replace(
            noise,
            jumps=(rate(jump[numbers[0]], LEAST_JUMPS), rate(jump[numbers[1]], LEAST_JUMPS)),
            slips=(rate(fault[numbers[0]], LEAST_FAULTS), rate(fault[numbers[1]], LEAST_FAULTS)),
            placeholders=rate(fault[found.placeholder], LEAST_FAULTS),
        )
    # In a short table, one or two faults are already a large share.
    most = _MOST_FAULTS + 2 / len(own.values)
    fall, rise = (slips if slips <= most else 0.0 for slips in noise.slips)
    # Zeros are behaviour also where they are common but expected, as in intermittent demand.
    arrivals = np.count_nonzero((own.values[1:] == 0) & (own.values[:-1] != 0)) / len(own.values)
    placeholders = noise.placeholders if max(noise.placeholders, arrivals) <= most else 0.0
    return replace(noise, slips=(fall, rise), placeholders=placeholders)


def _steep_steps(noise: Noise, own: Measured) -> tuple[np.ndarray, Likelihoods]:
    """The positions of the candidates that have an earlier value, and their likelihoods on arrival."""
    places = noise.candidates(own.values, own.series)
    places = places[~windows.opens_series(own.series)[places]]
    parts = [
        noise.likelihoods(own.values[part], windows.before(own.values, own.series, part, own.series[part]))
        for part in np.array_split(places, len(places) // _AT_ONCE + 1)
    ]
    return places, Likelihoods(*map(np.concatenate, zip(*parts, strict=True)))
