"""Steps that are far larger than a series' own, which no summary may take at face value.

A value that jumps is pending: it counts as not measured. If the next value returns, it was a spike and is forgotten.
If the next value stays, the series has shifted, and the summaries go on as if its whole past had shifted with it,
unless it soon comes back: to the value that it leapt from, or to the median of those before.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lightning_njode.core import Season
from tests.oracles.cycles import Cycles, median
from tests.oracles.running import Running, before_rows

# A large step is the fourth largest of the last 32, which one spike's two steps hardly move.
WINDOW, RANK = 32, 4  # the kernel writes its four largest steps out, so it must follow another rank
THRESHOLD = 3.5  # large steps, or about six standard deviations of normal ones
PRIOR_STEPS = 24  # over which the table's large step gives way to the series' own
BURST = 3  # values, within which leaps belong to one episode
EPISODE = 32  # values, after which a jump is final
DEAD_ZONE = (0.2, 0.4)  # of a jump: a series that is this near to its start or its end is there
EARLIER_VALUES = 7  # whose median says where a series was, since the last may have been a dip or a peak
RECURRENCE_BINS = 52  # so that a yearly event may move by a week
RECURRENCE_CYCLES = 2.5  # within which a leap must have been seen before
USUAL_CYCLES = 5  # whose median gives the usual step at a phase


class Jumps:
    """Scans the values `x` [B, L, D] where they are `fed`.

    Args:
        prior: [B, 1 + L, D], a large step of a series that has not shown its own.
        leniency: [B, L, D], a factor on the threshold at each row. Where it is infinite nothing jumps.
        ordinary: [B, L, D], the steps that count towards a large one.

    Attributes:
        believed: [B, L, D], fed and not pending.
        confirmed: [B, L, D], the first believed value after a shift, or after an episode.
        jumped: [B, L, D], where a jump begins.
        total: [B, 1 + L, D], of all jumps so far.
        shift: [B, 1 + L, D], the part of the total that is believed.
        large_step: [B, 1 + L, D].
    """

    def __init__(
        self,
        running: Running,
        seasons: tuple[Season, ...],
        times: Tensor,
        x: Tensor,
        fed: Tensor,
        prior: Tensor,
        leniency: Tensor,
        ordinary: Tensor | bool = True,
    ) -> None:
        self._running, self._fed = running, fed
        self._place = running.total("values", fed.double())[:, 1:]
        last = self._earlier("last", x, fed, torch.nan)
        step = (x - last).nan_to_num() * fed
        self.large_step = _large_step(running, step * ordinary, prior)
        limit = THRESHOLD * self.large_step[:, :-1] * leniency
        leaps = far = step.abs() > limit
        for season in seasons:
            leaps = leaps & ~_recurs(running, season, times, step.abs() * far)
        expected = last.nan_to_num()
        if seasons:  # the series keeps the step that it would have taken
            expected = expected + _usual_step(running, seasons[0], times, step, fed & ~far).clamp(
                -limit, limit
            )

        # A leap back to where the series lately was ends an episode. Any other is a jump.
        quiet = self._place - self._earlier("leapt at", self._place, leaps, -torch.inf)
        opens = leaps & (quiet > BURST)
        distance = (x - self._earlier("before leaps", expected, opens)).abs()
        lands = leaps & (quiet <= EPISODE) & (distance <= (step.abs() / 2).minimum(limit))
        returns = lands & (self._earlier("landed", lands.double(), leaps) == 0)
        self.jumped = leaps & ~returns
        jump_before = self._earlier("jump", step * self.jumped, fed)
        self.beside_jump = self.jumped | (fed & (jump_before != 0))
        goes_on = step * jump_before > 0
        self.believed = fed & (~self.jumped | goes_on)

        self.total = running.total("total", self._moves(x, expected, opens & self.jumped, returns))
        self.shift = running.latest("shift", self.total[:, 1:], self.believed)
        self.confirmed = self.believed & ((jump_before != 0) ^ returns)

    def _moves(self, x: Tensor, expected: Tensor, opens: Tensor, returns: Tensor) -> Tensor:
        """Each row's change of the total. A jump is taken back as the series returns, at once or as a flood does.

        What has been taken back stays so, or the total would follow the noise and the season, and cancel them.
        """

        def since(name: str, values: Tensor, rows: Tensor, default: float = 0.0) -> Tensor:
            return self._running.latest(name, values, rows, default)[:, 1:]

        earlier = self._running.largest("earlier", x, self._fed, EARLIER_VALUES, EARLIER_VALUES // 2 + 1)
        usual = (earlier[:, :-1, :, -1] - expected) * (self._place > EARLIER_VALUES)
        away = x - since("before episode", expected, opens)
        size = since("size", away, self.jumped)
        home = since("usual", usual, opens).clamp(size.clamp(max=0), size.clamp(min=0))
        noise = since("noise", self.large_step[:, :-1], self.jumped) / (size - home).abs()
        noise = noise.clamp(*DEAD_ZONE)
        share = (((away - home) / (size - home) - noise) / (1 - 2 * noise)).nan_to_num(0, 0, 0)
        began = since("jumped at", self._place, self.jumped, -torch.inf)
        share = share.clamp(0, 1) * ~returns
        share = self._running.least_since("share", share, self._fed, self.jumped)[:, 1:]
        ended = self._earlier("ended at", self._place, self._fed & (share == 0), -torch.inf)
        ongoing = self._fed & (began > ended) & (self._place - began <= EPISODE)
        standing = size * share
        return (standing - self._earlier("standing", standing, ongoing) * ~opens) * ongoing

    def _earlier(self, name: str, values: Tensor, rows: Tensor, default: float = 0.0) -> Tensor:
        """At each row, `values` at the last of `rows` before it."""
        return self._running.latest(name, values, rows, default)[:, :-1]


def _large_step(running: Running, step: Tensor, prior: Tensor) -> Tensor:
    """Steps of zero say nothing of it, as the sales between idle days show."""
    moved = step != 0
    count = running.total("moves", moved.double())
    largest = running.largest("large steps", step.abs(), moved, WINDOW, RANK)
    rank = (count * RANK // WINDOW).long().clamp(max=RANK - 1)
    own = largest.gather(-1, rank[..., None]).squeeze(-1)
    return own.maximum(prior * (1 - count / PRIOR_STEPS))


def _recurs(running: Running, season: Season, times: Tensor, leaps: Tensor) -> Tensor:
    """Whether an earlier cycle leapt at least half as far at this phase, as sales do each Christmas."""
    season = replace(season, bins=min(season.bins, RECURRENCE_BINS))
    cycles = Cycles(running, "leaps", season, 2, times, leaps, leaps != 0)
    latest, earlier = nn.functional.pad(cycles.means, (0, 0, 0, 1)).nan_to_num().unbind(-1)
    when = nn.functional.pad(cycles.bins.when[:, 0], (0, 1))
    *entries, _ = cycles.bins.around(before_rows(times), times)
    seen = torch.zeros_like(leaps)
    for entry in entries:
        age = (times[..., None] - when[entry]) / season.period
        seen = seen.maximum(torch.where(age > 0.5, latest[entry], earlier[entry]) * (age < RECURRENCE_CYCLES))
    return 2 * seen > leaps


def _usual_step(running: Running, season: Season, times: Tensor, step: Tensor, ordinary: Tensor) -> Tensor:
    cycles = Cycles(running, "steps", season, USUAL_CYCLES, times, step, ordinary)
    return cycles.bins.read(median(cycles.means)[:, None], before_rows(times), times).squeeze(-1)
