"""The inputs that depend on the data alone, computed for all events at once."""

from dataclasses import dataclass
from importlib.util import find_spec
from typing import NamedTuple

import psutil
import torch
from torch import Tensor, nn

from lightning_njode.core import InputError, Schema, require, suggestion, tensors
from lightning_njode.models.base import Events, plain_autograd
from lightning_njode.models.njode.options import Inputs, Signature
from lightning_njode.numerics import accumulate, forward_fill, previous
from lightning_njode.numerics import signature as signatures

_SIGNATURE_COPIES = 2000  # weights, their optimiser state and the rows of a small batch


class Known(NamedTuple):
    """The networks' inputs come in parts, [E, some] each, since joining a signature to the others is costly."""

    field: list[Tensor]  # age, then the shared inputs
    jump: list[Tensor]  # mask, times, then the shared inputs
    last: Tensor  # [E, D], each channel's last value
    carried: dict[str, Tensor]  # the running summaries after each series' last event


@dataclass(frozen=True)
class Features:
    """The shared inputs are the signature, channel times, averages and covariates, in that order."""

    inputs: Inputs
    signature: Signature
    level: int
    masked: bool
    schema: Schema

    def __post_init__(self) -> None:
        names = self.schema.names["channels"]
        for name in self.signature.channels or ():
            require(
                name in names, f"signature.channels: there is no channel {name!r}.{suggestion(name, names)}"
            )
        _require_room(len(self._path_channels) + 1, self.level, _SIGNATURE_COPIES)

    @property
    def field_size(self) -> int:
        return self.inputs.age + self._shared_size

    @property
    def jump_size(self) -> int:
        times = (1 + self.inputs.age) * self.inputs.jump_times
        return len(self.schema.channels) * self.masked + times + self._shared_size

    @property
    def _path_channels(self) -> list[int]:
        chosen = self.signature.channels
        channels = enumerate(self.schema.channels)
        return [i for i, channel in channels if (channel.fed if chosen is None else channel.name in chosen)]

    @property
    def _signature_size(self) -> int:
        return signatures.signature_size(len(self._path_channels) + 1, self.level)

    @property
    def _shared_size(self) -> int:
        per_channel = self.inputs.channel_times + len(self.inputs.averages) + bool(self.inputs.averages)
        return self._signature_size + per_channel * len(self.schema.channels) + self.schema.covariate_size

    def __call__(
        self, events: Events, values: Tensor, carried: dict[str, Tensor] | None = None, fast: bool = False
    ) -> Known:
        """`values` [E, D] are the events' values as they are fed in. If `fast`, a kernel may compute the signature."""
        scan = _Scan(events, values, carried or {})
        age = events.flat(scan.age)[:, None].to(values)
        shared = []
        if self.inputs.channel_times:
            seen = forward_fill(scan.age[..., None].expand_as(scan.mask), scan.mask, scan.start("seen", -1e9))
            shared.append((scan.age[..., None] - scan.keep("seen", seen)).tanh().to(values))
        if self.inputs.averages:
            shared += [scan.filled, *_deviations(scan, self.inputs.averages)]
        shared = [
            *([self._signature(scan, fast)] if self.level else []),
            *map(events.flat, shared),
            events.covariates,
        ]
        ages = [age] * self.inputs.age
        times = [*ages, events.gap[:, None].to(values).asinh()] * self.inputs.jump_times
        jump = [*[events.mask.to(values)] * self.masked, *times, *shared]
        return Known([*ages, *shared], jump, events.flat(scan.filled), scan.kept)

    def _signature(self, scan: "_Scan", fast: bool) -> Tensor:
        channels, options = self._path_channels, self.signature
        _require_room(len(channels) + 1, self.level, 4 * scan.gap.numel())
        gap = scan.gap[..., None].to(scan.filled)
        moves = scan.filled - previous(scan.filled, scan.start("filled"))
        increments = (
            torch.cat([gap, moves[..., tensors.constant(channels, moves, torch.long)]], -1)
            * ~scan.events.padded(scan.events.first)[..., None]
        )
        decay = None if options.memory is None else (-gap / options.memory).exp()
        if fast and options.backend != "iisignature" and not scan.carried and _suits_kernel(increments):
            terms = self._compiled_signature(scan, increments, decay)
        else:
            terms = scan.events.flat(scan.keep("signature", self._padded_signature(scan, increments, decay)))
        return terms.asinh() if options.compress else terms

    def _padded_signature(self, scan: "_Scan", increments: Tensor, decay: Tensor | None) -> Tensor:
        start = scan.carried.get("signature", increments.new_zeros(len(increments), self._signature_size))
        if self.signature.backend != "iisignature":
            return signatures.prefix_signatures(increments, self.level, start, decay)
        require(
            find_spec("iisignature"),
            "signature.backend='iisignature' needs: pip install --no-build-isolation iisignature",
        )
        return signatures.iisignature_prefixes(increments, self.level, start)

    def _compiled_signature(self, scan: "_Scan", increments: Tensor, decay: Tensor | None) -> Tensor:
        from lightning_njode.kernels import signature as kernel  # which imports Numba

        segments = scan.events.flat(increments).contiguous()
        decays = segments.new_ones(len(segments)) if decay is None else scan.events.flat(decay[..., 0])
        firsts = nn.functional.pad(scan.events.slots.sum(1).cumsum(0), (1, 0))
        terms, last = kernel.prefix_signatures(
            segments.numpy(), decays.numpy(), firsts.numpy(), self.level, self._signature_size
        )
        scan.kept["signature"] = torch.from_numpy(last)
        return torch.from_numpy(terms)


def _suits_kernel(x: Tensor) -> bool:
    return (
        x.dtype == torch.float32
        and x.device.type == "cpu"
        and not x.requires_grad
        and plain_autograd(x.device)
    )


class _Scan:
    """Events padded to [B, E, ...]. Padding changes no summary, so the last column is the final one."""

    def __init__(self, events: Events, values: Tensor, carried: dict[str, Tensor]) -> None:
        self.events, self.carried = events, carried
        self.kept: dict[str, Tensor] = {}
        self.gap, self.values, self.mask = map(events.padded, (events.gap, values, events.mask))
        self.age = self.keep(
            "age", accumulate(self.gap, carried.get("age", self.gap.new_zeros(len(self.gap))))
        )
        self.filled = self.keep("filled", forward_fill(self.values, self.mask, self.start("filled")))

    def start(self, name: str, time: float | None = None) -> Tensor:
        """A per-channel summary before the first event: zero, or `time` in float64."""
        zeros = torch.zeros_like(self.values[:, 0])
        return self.carried.get(name, zeros if time is None else zeros.double() + time)

    def keep(self, name: str, summary: Tensor) -> Tensor:
        self.kept[name] = summary[:, -1]
        return summary


def _deviations(scan: _Scan, counts: tuple[float, ...]) -> tuple[Tensor, ...]:
    """Each channel's last value minus its exponentially weighted average over each of `counts`."""
    mask = scan.mask.to(scan.values)
    terms = torch.stack([scan.values, mask], 2)[:, :, :, None].expand(-1, -1, -1, len(counts), -1)
    decay = 1 - mask[:, :, None, None] / tensors.constant(counts, mask)[:, None]
    start = scan.carried.get("averages", torch.zeros_like(terms[:, 0]))
    total, weight = scan.keep("averages", accumulate(terms, start, decay)).unbind(2)  # [B, E, counts, D]
    return (scan.filled[:, :, None] - total / weight.clamp(min=1)).unbind(2)


def _require_room(dimension: int, level: int, copies: int) -> None:
    """Refuse a signature of which `copies` float32 copies would exceed the machine's memory."""
    terms, memory = signatures.signature_size(dimension, min(level, 200)), psutil.virtual_memory().total
    if 4 * terms * copies > memory:
        raise InputError(
            f"A level-{level} signature of {dimension} coordinates has {terms:,} terms and needs about "
            f"{4 * terms * copies // 2**30:,} GiB; this machine has {memory // 2**30} GiB. "
            "Lower signature_level, or name fewer signature.channels."
        )
