"""The simple forecasts, and how well each has been doing on the series.

A drift carries an average step on, and a mean an average value. The seasonal naive forecast repeats the last cycle,
and the seasonal mean many. The seasonal drift adds to the last value what the same stretch of earlier cycles added,
as a median and in proportion. A seasonal difference is a value minus the one a cycle earlier.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.core import Season
from lightning_njode.features import Settings
from lightning_njode.kernels import STD_PER_MEAN_ERROR
from lightning_njode.models.smoother.profiles import Profile
from tests.oracles.cycles import Cycles, median
from tests.oracles.levels import Levels
from tests.oracles.running import At, Running, at_least_a_cycle, before_rows

DRIFT_SPANS = (3, 40)  # steps
MEAN_SPANS = (4, 1000)  # values
MEAN_CYCLES = 50.0
DIFFERENCE_SPANS = (1, 4, 16)  # values, over which the latest seasonal differences are averaged
_RECENT_SPAN, LASTING_SPAN = 6, 20  # errors
RECENT_DOUBT = 1.5  # the recent errors count if even this multiple of them is below the lasting ones
CYCLES = 10
MOST_BINS = 200  # for a seasonal drift; between two of more there is mostly noise
SIZE_RATIOS = (0.02, 3.0)  # within which an earlier cycle's change is scaled to today's size
DOUBT = 2.0  # units. After n errors, this over n is added to their size, since a few may be small by chance
SHARPNESS = 4  # a forecast's weight is its error to the power of minus this
ENOUGH = 0.25  # the least share of a time that must lie in bins with a value
UNTRIED = 1e3  # units, the error of a forecast that cannot be made
LEAST_ERROR = 0.05  # expected steps, which are added to two errors before they are compared
MOST_RELATIVE_ERROR = 3.0  # a logarithm
FEW_TRIES = 3.0  # after which a relative error counts half


class Naive(NamedTuple):
    """[N, D] each, in the unit."""

    change: Tensor  # their weighted mean
    error: Tensor  # its likely error
    seasonal: list[Tensor]  # each seasonal one's change
    differences: list[Tensor]  # [N, D, spans + 1] for each season: the latest, and that at the later phase
    new_pattern: Tensor  # log(a seasonal drift's error / its seasonal naive forecast's), if positive


class Record(NamedTuple):
    """A forecast's mean errors one value ahead, in expected steps, and their number. [B, 1 + L, D] each."""

    recent: Tensor
    lasting: Tensor
    tries: Tensor


class NaiveForecasts:
    """Scans the values `x` [B, L, D] where they are `given`."""

    def __init__(
        self, running: Running, settings: Settings, levels: Levels, times: Tensor, x: Tensor, given: Tensor
    ) -> None:
        self.levels, step = levels, x - levels.last[:, :-1]
        spans = error_spans(settings)

        def track(name: str, change: Tensor, known: Tensor) -> Record:
            errors, tried = (step - change).abs() / levels.expected_step[:, 1:], given & known
            means = running.averages(f"{name} errors", errors[..., None], tried, spans).squeeze(-2)
            recent, lasting = means.unbind(-1)
            return Record(recent, lasting, running.total(f"{name} tries", tried.double()))

        self.slopes = slopes(levels)
        self.drift_records = {
            span: track(f"drift {span}", slope[:, :-1] * levels.gap, levels.count[:, :-1] > 1)
            for span, slope in self.slopes.items()
        }
        self.mean_records = {
            span: track(f"mean {span}", (levels.levels[span] - levels.last)[:, :-1], levels.count[:, :-1] > 1)
            for span in MEAN_SPANS
        }
        self.seasons = [
            Seasonal(running, season, levels, times, x, given) for season in settings.schema.seasons
        ]
        self.seasonal_records, self.differences = [], []
        for own in self.seasons:
            forecasts, period = own.forecasts(before_rows(times), times), own.season.period
            self.seasonal_records.append(
                {name: track(f"{name} {period}", *forecast) for name, forecast in forecasts.items()}
            )
            change, known = forecasts["naive"]
            difference = (step - change)[..., None]
            averages = running.averages(f"differences {period}", difference, given & known, DIFFERENCE_SPANS)
            self.differences.append(averages.squeeze(-2))

    def relative_errors(self, at: At) -> Tensor:
        """The logarithm of each other forecast's lasting error over the slowest drift's, [N, D, forecasts].

        They show what kind of series this is: whether it wanders or returns to a mean, and how strong its seasons are.
        """
        *drifts, walk = self.drift_records.values()
        seasonal = [record for records in self.seasonal_records for record in records.values()]
        columns = []
        for record in (*drifts, *self.mean_records.values(), *seasonal):
            ratio = (record.lasting[at] + LEAST_ERROR) / (walk.lasting[at] + LEAST_ERROR)
            trust = record.tries[at] / (record.tries[at] + FEW_TRIES)
            columns.append(trust * ratio.log().clamp(-MOST_RELATIVE_ERROR, MOST_RELATIVE_ERROR))
        return torch.stack(columns, -1)

    def at(self, at: At, later: Tensor, unit: Tensor) -> Naive:
        levels = self.levels
        lead, gap = (later[:, None] - levels.measured_at[at]).nan_to_num(), levels.gaps[max(DRIFT_SPANS)][at]
        steps_ahead, to_unit = (lead / gap).nan_to_num(1, 1).clamp(min=1), levels.expected_step[at] / unit

        def likely(record: Record) -> Tensor:
            mean = record.lasting[at].minimum(RECENT_DOUBT * record.recent[at])
            return (STD_PER_MEAN_ERROR * mean * to_unit).hypot(DOUBT / record.tries[at]).clamp(max=UNTRIED)

        changes, errors = [], []
        for span, slope in self.slopes.items():
            # A random walk with a drift that n steps have estimated, and that is shrunk by its own uncertainty.
            n, noise = levels.count[at].clamp(1, span), likely(self.drift_records[span])
            signal = n * (slope[at] * gap / unit / noise) ** 2
            changes.append(slope[at] * lead / unit * signal / (signal + 1))
            errors.append(noise * (steps_ahead * (1 + steps_ahead / n)).sqrt())
        walk = likely(self.drift_records[max(DRIFT_SPANS)])
        for span, record in self.mean_records.items():
            changes.append((levels.levels[span][at] - levels.last[at]) / unit)
            errors.append(_error_of_mean(likely(record), walk, steps_ahead - 1))
        plain, new_pattern = len(changes), torch.zeros_like(unit)
        for own, records in zip(self.seasons, self.seasonal_records, strict=True):
            cycles_ahead, repeating = (lead / own.season.period).clamp(min=1), likely(records["naive"])
            for name, (change, known) in own.forecasts(at, later).items():
                if name == "mean":
                    error = _error_of_mean(likely(records[name]), repeating, cycles_ahead - 1)
                else:
                    error = likely(records[name]) * (cycles_ahead if name == "naive" else steps_ahead).sqrt()
                changes.append(change / unit)
                errors.append(error.where(known, UNTRIED))
            if own.drifts:
                gain = (likely(records["drift"]) / repeating).log()
                new_pattern = new_pattern.maximum(gain * (records["drift"].tries[at] >= LASTING_SPAN))
        error = torch.stack(errors, -1)
        weights = (-SHARPNESS * error.log()).softmax(-1)
        change, seasonal = (weights * torch.stack(changes, -1)).sum(-1), changes[plain:]
        differences = [
            torch.cat([latest[at], own.difference(at, later)[..., None]], -1) / unit[..., None]
            for own, latest in zip(self.seasons, self.differences, strict=True)
            if own.drifts
        ]
        return Naive(change, (weights * error).sum(-1), seasonal, differences, new_pattern)


def error_spans(settings: Settings) -> tuple[float, float]:
    return at_least_a_cycle(settings, _RECENT_SPAN), at_least_a_cycle(settings, LASTING_SPAN, cycles=3)


def slopes(levels: Levels) -> dict[int, Tensor]:
    return {span: (levels.steps[span] / levels.gaps[span]).nan_to_num(0, 0, 0) for span in DRIFT_SPANS}


def _error_of_mean(error: Tensor, step: Tensor, further: Tensor) -> Tensor:
    """A mean's `error` one step ahead grows over `further` steps only as far as the series wanders.

    `step` is the error of repeating the value before, so the autocorrelation is 1 - step^2 / (2 error^2).
    """
    correlation = (1 - (step / error) ** 2 / 2).clamp(min=0)
    return (error**2 + further * step**2 * correlation**3).sqrt()


class Seasonal:
    """The last cycles' values at each phase of one season."""

    def __init__(
        self, running: Running, season: Season, levels: Levels, times: Tensor, x: Tensor, given: Tensor
    ) -> None:
        self.season, self.levels, self.drifts = season, levels, season.bins <= MOST_BINS
        cycles = Cycles(running, "values", season, CYCLES if self.drifts else 1, times, x, given)
        self.bins = cycles.bins
        self.profile = Profile(
            running.part(f"mean {season.period}"), season, (MEAN_CYCLES,), times, x[..., None], given
        )
        self.means = nn.functional.pad(cycles.means, (0, 0, 0, 1), value=torch.nan)
        self.when = nn.functional.pad(cycles.bins.when[:, 0], (0, 1))
        if self.drifts:
            series, slots = before_rows(times)
            before, after, share = self.bins.around((series, slots + 1), times)
            own_bin = self.means[after.where(share > 0.5, before)]
            self.at_last = running.latest(f"cycles {season.period}", own_bin, given[..., None], torch.nan)

    def forecasts(self, at: At, times: Tensor) -> dict[str, tuple[Tensor, Tensor]]:
        """Each forecast's change [..., D] in model units, and whether it can be made."""
        *entries, share = self.bins.around(at, times)
        by_bin = {"naive": [self.means[entry, 0] - self.levels.last[at] for entry in entries]}
        if self.drifts:
            by_bin["drift"] = [self._drift(entry, at, times) for entry in entries]
        total, weight = (part.squeeze(-1) for part in self.profile.read(at, times))
        known = weight > ENOUGH
        forecasts = {"mean": ((total / weight.clamp(min=ENOUGH) - self.levels.last[at]) * known, known)}
        for name, changes in by_bin.items():
            change = torch.stack(changes, -1)
            weights = torch.stack([1 - share, share], -1) * ~change.isnan()
            total = weights.sum(-1)
            forecasts[name] = (weights * change).nansum(-1) / total.clamp(min=ENOUGH), total > ENOUGH
        return forecasts

    def difference(self, at: At, times: Tensor) -> Tensor:
        """The last seasonal difference at the phase of `times`, [..., D]. A bin without one has zero."""
        *entries, share = self.bins.around(at, times)
        before, after = ((self.means[entry, 0] - self.means[entry, 1]).nan_to_num() for entry in entries)
        return before.lerp(after, share)

    def _drift(self, entry: Tensor, at: At, times: Tensor) -> Tensor:
        """If the bin's latest value lies c cycles before `times`, its stretch began c cycles before the last value."""
        back = ((times[..., None] - self.when[entry]) / self.season.period).round().long().clamp(0, CYCLES)
        at_last = nn.functional.pad(self.at_last[at], (0, CYCLES), value=torch.nan)
        starts = at_last.gather(-1, back[..., None] + torch.arange(CYCLES, device=entry.device))
        now, then = (x - self.levels.zero[:, None] for x in (self.levels.last[at][..., None], starts))
        # A jump that has been taken back leaves rounding errors, which must not make a zero positive.
        scale = self.levels.step_scale
        positive = (now.minimum(then) > 1e-9 * scale.least_size[:, None]) & scale.non_negative[:, None]
        ratio = (now / then).clamp(*SIZE_RATIOS).where(positive, 1)
        return median((self.means[entry] - starts) * ratio)
