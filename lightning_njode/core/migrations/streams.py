"""Saved streams of format 1."""

import ast
import re
from typing import Any

import torch
from torch import Tensor

from lightning_njode.core.migrations.scan_state import state_from_torch

_STATE, _PATH = "[1]['channels']", "[1]['path']"  # where the default model's past holds these


def streams_of(content: dict[str, Any], key: str) -> dict[str, Any]:
    """The content of a file that `Streams.save` wrote, whose format is under `key`."""
    if content[key] >= 2:
        return content
    rows = content["rows"]
    if rows:
        rows = rows | {"jumped": torch.zeros_like(rows["reasons"], dtype=torch.bool)}
        rows["doubted_at_first"] = rows["reasons"] > 0
    since = content["series"]["since"]  # which was the last measurement, as no earlier row was held
    return content | {
        "rows": rows,
        "series": {"since": since, "latest": since},
        "activity": {},
        "window": 14,
        "digests": (),
        "charts": torch.zeros(0),
    }


def past_of(
    content: dict[str, Any], key: str, like: dict[str, Tensor], description: dict[str, Any]
) -> dict[str, Tensor]:
    """The model's past, as tensors by their place in it. Today's are `like`, and `description` is the model's."""
    past = content["past"]
    if content[key] >= 2 or f"{_STATE}['series']" not in like:
        return past
    if any(name.startswith(f"{_STATE}['running']") for name in past):
        past = _from_torch(past, like, description)
    for name in [
        name for name in past if name.startswith(_STATE)
    ]:  # each series' records were one row of numbers
        shape = len(past[name]), *like[name].shape[1:-1]
        past[name] = past[name].reshape(*shape, -1 if past[name].numel() else like[name].shape[-1])
    return past


def _from_torch(
    past: dict[str, Tensor], like: dict[str, Tensor], description: dict[str, Any]
) -> dict[str, Tensor]:
    """The summaries were scanned in torch, and kept by name, unless the kernel could stand in."""
    scanned: dict[str, Any] = {}
    for name in [name for name in past if name.startswith(_STATE)]:
        *folders, last = map(ast.literal_eval, re.findall(r"\[('[^']*')\]", name.removeprefix(_STATE)))
        place = scanned
        for folder in folders:
            place = place.setdefault(folder, {})
        place[last] = past[name]
    kept = {name: tensor for name, tensor in past.items() if not name.startswith(_STATE)}
    kept |= {name: past[name.replace(_PATH, _STATE)] for name in like if name.startswith(_PATH)}
    kept = {name: tensor.to(like[name].dtype) for name, tensor in kept.items()}
    state = state_from_torch(scanned, description, signature=not any(name.startswith(_PATH) for name in like))
    return kept | {f"{_STATE}[{name!r}]": numbers for name, numbers in state.items()}
