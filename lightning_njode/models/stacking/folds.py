"""Which pairs each member of a model learns from, and which it holds out."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lightning_njode.core import Ragged, SeriesSet, Tensors
from lightning_njode.models.stacking.config import FoldConfig

TRAINING, VALIDATION, TEST = range(3)


@dataclass
class Folds(Tensors):
    """The members that are checked come first, and the first of them is checked on the validation set."""

    learns: Tensor  # [N, members] bool
    checks: Tensor  # [N, members] bool

    @property
    def training(self) -> Tensor:
        """The training set's pairs [N], which hold no validation or test value."""
        return self.learns[:, 0]


def is_by_time(splits: dict[str, SeriesSet]) -> bool:
    return "scored_after" in splits["val"].static


def everything(splits: dict[str, SeriesSet]) -> SeriesSet:
    """The series of the training, validation and test sets, each once and whole."""
    parts = [splits[name] for name in ("train", "val", "test")]
    ids = torch.cat([part.static["ids"] for part in parts])
    starts = torch.cat([part.history.starts for part in parts])
    lengths = torch.cat([part.history.lengths for part in parts])
    longest_first = lengths.argsort(descending=True, stable=True)
    chosen = longest_first[np.unique(ids[longest_first].numpy(), return_index=True)[1]]
    static = {name: torch.cat([part.static[name] for part in parts])[chosen] for name in parts[0].static}
    return SeriesSet(Ragged(parts[0].history.columns, starts[chosen], lengths[chosen]), static)


def parts_of(splits: dict[str, SeriesSet], ids: Tensor, times: Tensor) -> Tensor:
    """The set in which each row of the series `ids` is scored."""
    parts = torch.full_like(ids, TRAINING)
    for part, name in ((VALIDATION, "val"), (TEST, "test")):
        held = splits[name].static
        inside = (
            times > held["scored_after"].min() if "scored_after" in held else torch.isin(ids, held["ids"])
        )
        parts[inside] = part
    return parts


def earliest_cut(times: Tensor, checked: int, config: FoldConfig) -> Tensor:
    """About the last of the training set's `times` that all members learn from, in a split by time."""
    return times.quantile(config.earliest_cut if checked > 1 else 1.0, interpolation="lower")


class FoldPlan:
    """`checked` members each hold out a fold and never see the test set. `final` members learn from everything.

    Folds are groups of series or, `by_time`, stretches of time. A member then learns only from before its own,
    as every forecast has to. They are laid out on one sample of pairs, and then hold for any other.
    """

    def __init__(
        self,
        parts: Tensor,
        ids: Tensor,
        times: Tensor,
        checked: int,
        final: int,
        by_time: bool,
        config: FoldConfig,
    ) -> None:
        training, self.final = parts == TRAINING, final
        self.stretches: list[tuple[float, float]] = []
        self.groups: list[Tensor] = []
        if by_time:
            shares = torch.linspace(1, config.earliest_cut, checked, dtype=times.dtype)
            cuts = (
                times[training].quantile(shares, interpolation="lower")
                if training.any()
                else shares * math.inf
            )
            self.stretches = [(start, end) for end, start in pairwise(cuts.tolist())]
        else:
            distinct = ids.where(training, -1).unique()
            shuffled = torch.randperm(len(distinct), generator=torch.Generator().manual_seed(0))
            count = max(checked - 1, config.fewest_groups)
            self.groups = [distinct[shuffled % count == group] for group in range(checked - 1)]

    def folds(self, parts: Tensor, ids: Tensor, times: Tensor) -> Folds:
        training = parts == TRAINING
        learns, checks = [training], [parts == VALIDATION]
        for start, end in self.stretches:
            learns.append(training & (times <= start))
            checks.append(training & (times > start) & (times <= end))
        for group in self.groups:
            checks.append(training & torch.isin(ids, group))
            learns.append((parts != TEST) & ~checks[-1])
        every_pair = torch.ones_like(training)
        learns, checks = learns + [every_pair] * self.final, checks + [~every_pair] * self.final
        return Folds(torch.stack(learns, 1), torch.stack(checks, 1))


def make_folds(parts: Tensor, ids: Tensor, times: Tensor, checked: int, final: int, by_time: bool) -> Folds:
    """For pairs that are all there will be."""
    return FoldPlan(parts, ids, times, checked, final, by_time, FoldConfig()).folds(parts, ids, times)
