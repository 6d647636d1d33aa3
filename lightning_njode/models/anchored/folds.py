"""Which pairs each member of a model learns from, and which it is checked on."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_njode.core import Ragged, SeriesSet


class Folds(NamedTuple):
    learns: Tensor  # [N, members] bool
    checks: Tensor  # [N, members] bool. The members that are checked come first, and the first on the validation set


def everything(splits: dict[str, SeriesSet]) -> SeriesSet:
    """The series of the training, validation and test sets, each once and whole."""
    parts = [splits[name] for name in ("train", "val", "test")]
    ids, lengths = (
        torch.cat(column)
        for column in zip(*((p.static["ids"], p.history.lengths) for p in parts), strict=True)
    )
    longest_first = lengths.argsort(descending=True, stable=True)
    chosen = longest_first[np.unique(ids[longest_first].numpy(), return_index=True)[1]]
    static = {name: torch.cat([p.static[name] for p in parts])[chosen] for name in parts[0].static}
    history = Ragged(
        parts[0].history.columns, torch.cat([p.history.starts for p in parts])[chosen], lengths[chosen]
    )
    return SeriesSet(history, static)


def parts_of(splits: dict[str, SeriesSet], ids: Tensor, times: Tensor) -> Tensor:
    """0, 1 or 2 for each row of the series `ids`, as it is scored in the training, validation or test set."""
    parts = torch.zeros_like(ids)
    for part, name in enumerate(("val", "test"), 1):
        held = splits[name].static
        inside = (
            times > held["scored_after"].min() if "scored_after" in held else torch.isin(ids, held["ids"])
        )
        parts[inside] = part
    return parts


def make_folds(parts: Tensor, ids: Tensor, times: Tensor, checked: int, final: int, forward: bool) -> Folds:
    """`checked` members each hold out a fold and never see the test set. `final` members learn from everything.

    Folds are groups of series or, `forward`, stretches of time. A member then learns only from before its own,
    as every forecast has to.
    """
    training, learns, checks = parts == 0, [parts == 0], [parts == 1]
    if forward:
        shares = torch.linspace(1, 0.55, checked, dtype=times.dtype)
        cuts = (
            times[training].quantile(shares, interpolation="lower") if training.any() else shares * math.inf
        )
        for end, start in zip(cuts, cuts[1:], strict=False):
            enough = (training & (times <= start)).any()
            learns.append(training & (times <= start) if enough else training)
            checks.append(training & (times > start) & (times <= end) & enough)
    else:
        distinct, series = ids.where(training, -1).unique(return_inverse=True)
        groups = torch.randperm(len(distinct), generator=torch.Generator().manual_seed(0))[series] % max(
            checked - 1, 1
        )
        for group in range(checked - 1):
            checks.append(training & (groups == group))
            learns.append((parts < 2) & ~checks[-1])
    everything = torch.ones_like(training)
    return Folds(
        torch.stack(learns + [everything] * final, 1), torch.stack(checks + [~everything] * final, 1)
    )
