"""From a pair's summaries to what the components are given."""

from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lightning_njode.core import require
from lightning_njode.features import Columns, Ends, Pairs, Sizes
from lightning_njode.kernels import named_constants
from lightning_njode.models.anchored.config import Config, InputConfig
from lightning_njode.models.anchored.inputs.limits import Limits
from lightning_njode.models.anchored.inputs.mean_curve import MeanCurve
from lightning_njode.models.anchored.inputs.standardiser import NetworkInputs, Standardiser


class Prepared(NamedTuple):
    pairs: Pairs  # within the limits, and from a last value that includes `lasting_jump`
    inputs: NetworkInputs
    lasting_jump: Tensor  # [N, D], the part of a pending jump that stays, in the unit
    novelty: Tensor  # [N, D], about the logarithm of how much further apart the averages lie than in training, or 0
    widening: Tensor  # [N, D], a factor on the spread after a jump
    raw_features: Tensor  # [N, features] before they were standardised, if they were asked for


class Preparation(nn.Module):
    comparable: Tensor  # as `Modes` had it in the last fit

    def __init__(self, sizes: Sizes, dates: bool, rows: int, head_per_channel: bool, config: Config) -> None:
        super().__init__()
        self.config, self.dates = config.inputs, dates
        levels = [f"level {span}" for span in config.summaries.level_spans]
        for name in (
            *levels,
            config.ridge.likeness_term,
            config.output.trend_term,
            *config.ridge.shared_terms,
        ):
            known = name in sizes.names["past_terms"]
            require(
                known, f"tuning: the model needs the summary {name!r}. Do not omit it, or change its span."
            )
        self.limits = Limits(sizes, config.summaries.level_spans, config.inputs)
        self.standardiser = Standardiser(sizes, rows, head_per_channel, config.inputs)
        self.mean_curve = MeanCurve(sizes.channels, config.inputs)
        self.register_buffer("comparable", torch.tensor(False))

    def forward(self, pairs: Pairs, raw: bool = False) -> Prepared:
        from lightning_njode.kernels import preparation as kernel  # which imports Numba

        standardiser, (count, channels) = self.standardiser, pairs.last.shape
        limited = kernel.Limited(*(own.copy() for own in arrays_of(pairs, kernel.Limited._fields)))
        given = kernel.Given(*arrays_of(pairs, kernel.Given._fields))
        buffers: dict[str, Any] = self.limits._buffers | standardiser._buffers
        fitted = kernel.Fitted(
            *(np.ascontiguousarray(buffers[name].numpy()) for name in kernel.Fitted._fields)
        )
        shapes = {
            "features": (len(standardiser.names),),
            "terms": fitted.term_scales.shape,
            "recent": (standardiser.rows, channels),
            "gaps": (standardiser.rows + 1,),
        }
        fields = kernel.Results._fields[:-1]
        arrays = {name: np.empty((count, *shapes.get(name, (channels,))), np.float32) for name in fields}
        results = kernel.Results(**arrays, raw_features=np.empty((count if raw else 0, *shapes["features"])))
        constants = _constants(
            kernel.Constants,
            self.config,
            pairs.ahead_terms.names,
            timed=bool(standardiser.timed),
            dates=self.dates,
        )
        kernel.prepare(constants, limited, given, fitted, results)

        changed: dict[str, Any] = dict(zip(limited._fields, map(torch.from_numpy, limited), strict=True))
        for name in ("past_terms", "ahead_terms"):
            changed[name] = Columns(changed[name], getattr(pairs, name).names)
        pairs = replace(pairs, **changed)
        lasting, novelty, widening, base, usual, features, terms, recent, gaps, unscaled = map(
            torch.from_numpy, results
        )
        level, origin, later = features.tensor_split([standardiser.level_size, standardiser.origin_size], 1)
        level_term, terms = terms[..., :1], standardiser.whitened(terms[..., 1:])
        inputs = NetworkInputs(
            level, origin, later, level_term, terms, base, usual, recent, gaps, standardiser.position(pairs)
        )
        return Prepared(pairs, inputs, lasting, novelty, widening, unscaled)

    def error_weights(self, pairs: Pairs) -> Tensor:
        """For squared errors in each pair's own unit, [N, D]. Among comparable series, large ones count for more."""
        return (1 / pairs.table_step).clamp(*self.config.error_weights).where(self.comparable, 1)


def arrays_of(pairs: Pairs, names: tuple[str, ...]) -> list[np.ndarray]:
    """Its fields of these `names`, for a kernel."""
    arrays = []
    for name in names:
        field = getattr(pairs, name)
        if isinstance(field, Columns):
            field = field.values
        elif isinstance(field, Ends):
            field = field.stacked()
        arrays.append(np.ascontiguousarray(field.numpy()))
    return arrays


@cache
def _constants(kind: type, config: InputConfig, ahead: tuple[str, ...], **flags: bool) -> Any:
    places = {
        f"{name}_term": ahead.index(name) if name in ahead else -1 for name in ("simple", "pending", "shift")
    }
    return named_constants(kind, config, **places, **flags)
