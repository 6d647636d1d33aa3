"""The default model's summaries as format 1 of saved streams kept them by name, laid out as the kernel's records.

Each function lists one record's fields in the order of that format. Shapes: B series, D channels. An average was kept
as totals and then their weight, [B, D, values + 1, spans], and a season's bin as its time, its contents and a count.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

Named = dict[str, Any]
_UNLIMITED = 1e12


def state_from_torch(scanned: Named, description: Named, signature: bool) -> dict[str, Tensor]:
    """[B, ..., numbers] for each kind of record. With `signature`, the kernel is to go on with its first level."""
    kept, schema = scanned["running"], description["schema"]
    zero = torch.zeros_like(kept["raw"])
    seasons = [(own["period"], own["bins"]) for own in schema.get("seasons", ())]
    profiles = [
        (period, own, own == bins)
        for period, bins in seasons
        for own in ([bins, 14] if bins > 21 else [bins])
    ]
    detectors = [kept.get("ratios", {}), kept["offsets"]]
    covariates = kept["past covariates"]
    means, weights = _average(covariates)
    latest = kept.get("planned", means[..., 0] * 0)
    first_level = zero.new_zeros(len(zero), 1 + zero.shape[1])
    if signature:
        first_level[:, _path_columns(description)] = scanned["signature"]["signature"].double()
    each = zero[:, 0]
    return {
        "series": _record(each + 1, kept["start"], kept["origin"], each, each + 1),
        "planned": kept["planned at origin"],
        "recent": kept["recent"],
        "signature": torch.cat([kept["measured"][:, None], first_level], 1),
        "channels": _channel(kept, schema),
        "profiles": _side_by_side(
            [_profile(kept, i, len(profiles), *own) for i, own in enumerate(profiles)], zero
        ),
        "covariates": _record(latest, means, weights[:, :, None].expand_as(means)),
        "jumps": torch.stack([_detector(own, zero) for own in detectors], 2),
        "step_bins": torch.stack([_step_bins(own, seasons, zero) for own in detectors], 2),
        "value_bins": _side_by_side([_value_bins(kept, *own) for own in profiles], zero),
    }


def _path_columns(description: Named) -> list[int]:
    chosen = description["arguments"].get("signature", {}).get("channels")
    channels = enumerate(description["schema"]["channels"], 1)
    return [
        0,
        *(i for i, own in channels if (own.get("fed", True) if chosen is None else own["name"] in chosen)),
    ]


def _record(*fields: Tensor) -> Tensor:
    """The first field has one number for each record."""
    return torch.cat(
        [
            field.double().reshape(*fields[0].shape, math.prod(field.shape[fields[0].ndim :]))
            for field in fields
        ],
        -1,
    )


def _side_by_side(parts: list[Tensor], zero: Tensor) -> Tensor:
    return torch.cat([zero[..., None][..., :0], *(part.flatten(2) for part in parts)], 2)


def _average(sums: Tensor) -> tuple[Tensor, Tensor]:
    """The means [B, D, values, spans], and their weights [B, D, spans]."""
    return sums[:, :, :-1] / sums[:, :, -1:].clamp(min=1), sums[:, :, -1]


def _channel(kept: Named, schema: Named) -> Tensor:
    raw, zero = kept["raw"], torch.zeros_like(kept["raw"])
    gain, shift = kept.get("ratios", {}).get("shift", zero).exp(), kept["offsets"]["shift"]
    shifted, data_zero = (
        kept["filled"] + shift,
        raw.new_tensor([-own["center"] / own["scale"] for own in schema["channels"]]),
    )
    pending = (raw - shifted - (gain - 1) * (shifted - data_zero)) * kept["is pending"]
    raw_gap = _average(kept["raw gaps"]) if "raw gaps" in kept else (zero, zero)
    forecasts = ("drift 3", "drift 40", "mean 4", "mean 1000")
    errors = [_average(kept[f"{name} errors"]) for name in forecasts]
    return _record(
        *(kept["values"], raw, kept.get("raw at", zero + math.nan), *raw_gap, kept.get("positive", zero + 1)),
        *(kept["scaled"], kept["filled"], gain, shift, kept["first gain"], kept["first offset"], pending),
        *(
            kept["recent shift"],
            zero,
            zero,
            kept["negatives"],
            kept["last"],
            kept["measured at"],
            kept["count"],
        ),
        *(
            kept["previous step"],
            _average(kept["squares"])[0],
            zero,
            *_average(kept["size"]),
            *_average(kept["levels"]),
        ),
        *(_average(kept["steps"])[0], *_average(kept["gaps"]), pad(_average(kept["step sizes"])[0], (0, 1))),
        *(*(means for means, _ in errors), errors[0][1], *(kept[f"{name} tries"] for name in forecasts)),
    )


def _detector(kept: Named, zero: Tensor) -> Tensor:
    """A channel whose ratios were never looked at has a detector that has not begun."""
    names = (
        "values,last,moves,large step,leapt at,before leaps,landed,jump,total,shift,before episode,size,noise,"
        "jumped at,ended at,standing,usual,share"
    )
    starts = {"last": math.nan} | dict.fromkeys(("leapt at", "jumped at", "ended at"), -math.inf)
    numbers = {name: kept.get(name, zero + starts.get(name, 0)) for name in names.split(",")}

    def ring(name: str, length: int, count: Tensor) -> Tensor:
        """From the last values in order, to the i-th of all at the place i modulo the `length`."""
        ordered = kept[name].mT if name in kept else zero[..., None].expand(-1, -1, length)
        return ordered.gather(-1, (torch.arange(length) - count[..., None].long()) % length)

    window = ring("large steps", 32, numbers["moves"])
    return _record(
        *numbers.values(), ring("earlier", 7, numbers["values"] + 1), window, window.topk(4).values
    )


def _cycles(bins: Tensor, channels: int, length: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """For each bin: its time, the values in its latest cycle, the number of cycles, and so many of their means."""
    bins = bins.unflatten(1, (channels, -1))
    when, means, size = bins[..., 0], bins[..., 1:-1], bins[..., -1]
    cycles = (~means.isnan()).sum(-1) * (size > 0)
    return when, size, cycles, pad(means.nan_to_num(), (0, length - means.shape[-1]))


def _step_bins(kept: Named, seasons: list[tuple[float, int]], zero: Tensor) -> Tensor:
    kinds = [("steps", *season) for season in seasons[:1]] + [
        ("leaps", period, min(bins, 52)) for period, bins in seasons
    ]
    parts = []
    for name, period, bins in kinds:
        own = kept.get(f"{name} {period} {bins}", zero.new_zeros(len(zero), zero.shape[1] * bins, 3))
        parts.append(_record(*_cycles(own, zero.shape[1], 5)))
    return _side_by_side(parts, zero)


def _profile(kept: Named, index: int, count: int, period: float, _: int, finest: bool) -> Tensor:
    total, weight = kept[f"level {period}"].unbind(-1)
    zero = torch.zeros_like(total)

    def average(name: str, spans: int) -> tuple[Tensor, Tensor]:
        return _average(kept[name] if finest and name in kept else zero.new_zeros(*zero.shape, 2, spans))

    at_last = (
        kept[f"cycles {period}"]
        if finest and f"cycles {period}" in kept
        else zero[..., None].expand(-1, -1, 10) * math.nan
    )
    past, past_weights = _average(kept["past seasons"])
    past = past.unflatten(2, (count, -1))[:, :, index]
    forecasts = [f"{name} {period}" for name in ("mean", "naive", "drift")]
    errors = [average(f"{name} errors", 2) for name in forecasts]
    return _record(
        *(
            total / weight.clamp(min=1),
            weight,
            (~at_last.isnan()).sum(-1),
            zero,
            *average(f"differences {period}", 3),
        ),
        *(at_last.nan_to_num(), pad(past, (0, 0, 0, 4 - past.shape[2])), past_weights),
        *(*(means for means, _ in errors), *(weights for _, weights in errors)),
        *(kept.get(f"{name} tries", zero) if finest else zero for name in forecasts),
        zero[..., None].expand(-1, -1, 10),  # what is only kept while a row is read
    )


def _value_bins(kept: Named, period: float, bins: int, finest: bool) -> Tensor:
    channels = kept["raw"].shape[1]
    profile = kept[f"profile {period} {bins}"].unflatten(1, (channels, -1))
    when, used, zero = profile[..., 0], profile[..., -1] > 0, torch.zeros_like(profile[..., 0])
    if f"deviations {period} {bins}" in kept:
        _, size, cycles, deviations = _cycles(kept[f"deviations {period} {bins}"], channels, 9)
        agreement = _agreement(deviations, cycles)
    else:  # a model of checkpoint format 2 compared no cycles
        size, cycles, deviations = used, used.long(), zero[..., None].expand(-1, -1, -1, 9)
        agreement = -_UNLIMITED * used, zero, _UNLIMITED * used
    mean, values = zero[..., None].expand(-1, -1, -1, 2), zero[..., None].expand(-1, -1, -1, 10)
    if finest:
        mean = kept[f"mean {period}"][f"profile {period} {bins}"].unflatten(1, (channels, -1))[..., 1:]
        _, size, with_values, values = _cycles(kept[f"values {period} {bins}"], channels, 10)
        cycles = cycles.maximum(with_values)
    return _record(when, size, cycles, *agreement, mean, profile[..., 1:], deviations, values)


def _agreement(deviations: Tensor, cycles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The least accepted deviation, the median and the most. Between two cycles, a zero has the casting vote."""
    count = torch.where(cycles == 2, 3, cycles.clamp(min=1))[..., None]
    ordered = deviations.where(torch.arange(9) < count, math.nan).sort().values
    middle, inner = ordered.nanquantile(0.5, -1, True), (count > 1).long()
    leeway = 1.5 * (ordered - middle).abs().nanmedian(-1, True).values
    least, most = ordered.gather(-1, inner) - leeway, ordered.gather(-1, count - 1 - inner) + leeway
    return least[..., 0], middle[..., 0], most[..., 0]
