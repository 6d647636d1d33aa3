"""NJ-ODE as a generative model (Crowell, Krach and Teichmann, 2025).

With a channel's last value x at time s, the networks give a drift m(t) and a diffusion d(t) such that

    E[X(t) | past] = x + (t - s) m(t),    Var[X(t) | past] = (t - s) d(t)^2.

Both stay finite as t falls to s, where they are the coefficients of dX = m dt + d dW. So a path can be drawn at any
step, however far apart the training rows were. They are fitted by the normal likelihood, which needs no normal data to
find the first two moments.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor, nn

from lightning_njode.core import Batch, Schema, require
from lightning_njode.models.base import Memory, Sweep, Timeline
from lightning_njode.models.njode.cell import Cell, Wiring
from lightning_njode.models.njode.model import PDNJODE
from lightning_njode.numerics import accumulate

_SMALLEST_DIFFUSION = 1e-4
_SMALLEST_VARIANCE = 1e-12


class _Rates(NamedTuple):
    """On arrival at each of N rows, [N, D], in model units."""

    drift: Tensor
    diffusion: Tensor
    last: Tensor
    since: Tensor  # the time since `last`
    seen: Tensor  # bool, whether there is a last value
    memory: Memory


class GenerativeNJODE(PDNJODE):
    """Learns the drift and the diffusion of an Itô process, so that `sample` draws its paths at any step.

    Each channel has a diffusion of its own. Their noises have the one correlation that validation finds.

    Args:
        signature_level: Above zero, the coefficients may depend on the path, through its signature.
        recurrent: Let them depend on the path through the hidden state.

    Examples:
        >>> import pandas as pd
        >>> from lightning_njode import sample
        >>> from lightning_njode.models import GenerativeNJODE
        >>> start = pd.DataFrame({"id": ["a"], "time": [0.0], "x0": [1.0]})
        >>> len(sample(GenerativeNJODE(input_size=1, fast=False), start, horizon=1, step=0.25, count=10))
        40
    """

    _generative = _noise_follows_time = True

    def __init__(self, *, signature_level: int = 0, recurrent: bool = False, **options: Any) -> None:
        super().__init__(signature_level=signature_level, recurrent=recurrent, **options)
        require(self.variance is False, "GenerativeNJODE has its own variance. Leave model.variance out.")

    def make_cell(self, wiring: Wiring, outputs: int) -> Cell:
        """The outputs are rates, so none can stand in for a value."""
        rates = replace(wiring, impute=False, feed_output=False, readout_residual=False)
        return super().make_cell(rates, 2 * outputs)

    def check_data(self, schema: Schema) -> None:
        super().check_data(schema)
        require(
            all(channel.fed and not channel.meter for channel in schema.channels),
            "GenerativeNJODE lets each channel wander from its last value, so it takes no output columns and no "
            "meters. Use PDNJODE.",
        )

    def loss(self, batch: Batch) -> Tensor:
        timeline = self.training_timeline(batch)
        rates = self._rates(timeline)
        counted = timeline.scored & rates.seen & (rates.since > 0)
        since, diffusion = rates.since[counted], rates.diffusion[counted]
        error = (timeline.values - rates.last)[counted] - since * rates.drift[counted]
        return (diffusion.log() + error**2 / (2 * since * diffusion**2)).sum() / max(len(error), 1)

    def loss_of(self, batch: Batch, before: Tensor, after: Tensor) -> None:
        return None

    def sweep(self, timeline: Timeline, memory: Memory | None = None) -> Sweep:
        rates = self._rates(timeline, memory)
        mean = rates.last + rates.since * rates.drift
        variance = (rates.since * rates.diffusion**2).clamp(min=_SMALLEST_VARIANCE)
        # Before a channel's first value, forecast the training data's mean and variance.
        return Sweep(mean * rates.seen, variance.where(rates.seen, 1), rates.memory)

    def coefficients(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The drift and the diffusion just after each row, [B, L, D] each, in the data's units of value and time.

        Those of a log channel are its logarithm's.
        """
        timeline = self.timeline(batch, queries=batch.times)
        rates, unit = self._rates(timeline), self.schema.time_unit
        scale = self.schema.per_channel("scale", rates.drift)
        drift, diffusion = rates.drift * scale / unit, rates.diffusion * scale / unit**0.5
        return drift[timeline.queries], diffusion[timeline.queries]

    def _rates(self, timeline: Timeline, memory: Memory | None = None) -> _Rates:
        outputs, known = self.run(timeline, memory)
        drift, raw = outputs.before.chunk(2, -1)
        events, zeros = timeline.events, drift.new_zeros(len(timeline), drift.shape[-1])
        start = memory["channels"] if memory else dict.fromkeys(("last", "since", "count"), zeros)
        fed = events.padded(events.mask).to(zeros)
        gaps = events.padded(events.gap)[..., None].to(zeros)
        since = accumulate(gaps * (1 - fed), start["since"], 1 - fed)
        count = accumulate(fed, start["count"])
        final = {"last": known.carried["filled"], "since": since[:, -1], "count": count[:, -1]}
        return _Rates(
            drift,
            nn.functional.softplus(raw) + _SMALLEST_DIFFUSION,
            last=timeline.from_last_event(start["last"], known.last),
            since=timeline.from_last_event(start["since"], events.flat(since))
            + timeline.elapsed[:, None].to(zeros),
            seen=timeline.from_last_event(start["count"], events.flat(count)) > 0,
            memory={"state": outputs.final, "summaries": known.carried, "channels": final},
        )
