"""Series stored end to end without padding, and cut into padded batches on demand."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from lightning_njode.core.batch import PADDING, Batch, Targets, Truth
from lightning_njode.core.errors import require


@dataclass(frozen=True)
class Ragged:
    """Named columns [rows, ...], and the range of rows that belongs to each series."""

    columns: dict[str, Tensor]
    starts: Tensor
    lengths: Tensor

    @classmethod
    def of(cls, series: np.ndarray | Tensor, count: int, **columns: np.ndarray | Tensor | None) -> "Ragged":
        """From rows that are sorted by their `series` number, which is below `count`."""
        lengths = np.bincount(np.asarray(series), minlength=count)
        given = {name: _tensor(column) for name, column in columns.items() if column is not None}
        return cls(given, torch.from_numpy(lengths.cumsum() - lengths), torch.from_numpy(lengths))

    def take(self, index: Tensor) -> "Ragged":
        return Ragged(self.columns, self.starts[index], self.lengths[index])

    def part(self, first: Tensor, end: Tensor) -> "Ragged":
        """The rows from `first` up to `end` of each series."""
        return replace(self, starts=self.starts + first, lengths=end.minimum(self.lengths) - first)

    def padded(self) -> dict[str, Tensor]:
        """[series, longest, ...]. Padding repeats a series' last time."""
        columns = {name: column.numpy() for name, column in self.columns.items()}
        return padded_rows(columns, self.starts.numpy(), self.lengths.numpy())

    def series(self) -> Tensor:
        """The series of each of `rows`."""
        return torch.from_numpy(np.arange(len(self.lengths)).repeat(self.lengths.numpy()))

    def rows(self) -> Tensor:
        """The rows of all series, in order."""
        return torch.from_numpy(ranges(self.starts.numpy(), self.lengths.numpy()))


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`lengths` consecutive numbers from each of `starts`, end to end."""
    numbers, shift = np.arange(lengths.sum()), starts - (lengths.cumsum() - lengths)
    return numbers + shift.repeat(lengths) if shift.any() else numbers


def padded_rows(columns: dict[str, np.ndarray], starts: np.ndarray, lengths: np.ndarray) -> dict[str, Tensor]:
    """`Ragged.padded` for arrays. NumPy gathers rows several times faster than torch, whether few or many."""
    position = np.arange(max(lengths.tolist(), default=1) or 1)
    rows, beyond = starts[:, None] + position, position >= lengths[:, None]
    if uneven := np.count_nonzero(beyond):
        rows = np.minimum(rows, (starts + lengths - 1)[:, None]).clip(min=0)
    padded = {}
    for name, column in columns.items():
        taken = column.take(rows, 0) if len(column) else np.zeros(rows.shape + column.shape[1:], column.dtype)
        if uneven and name != "times":
            taken[beyond] = PADDING.get(name, 0)
        padded[name] = torch.from_numpy(taken)
    return padded


@dataclass(frozen=True)
class SeriesSet:
    """A data set. Indexing it with a list of positions gives a `Batch`.

    Attributes:
        history: The columns `times`, `values` and `mask`, and optionally `control`, `dose`, `context`,
            `known`, `censored` and `doubt`.
        static: One entry for each series: `ids` always, and optionally `context`, `label`, `event_time` and
            `scored_after`.
        targets: The columns `times`, `values` and `mask`.
    """

    history: Ragged
    static: dict[str, Tensor] = field(default_factory=dict)
    targets: Ragged | None = None

    def __post_init__(self) -> None:
        self.static.setdefault("ids", torch.arange(len(self)))

    @classmethod
    def from_batch(cls, batch: Batch) -> "SeriesSet":
        """Keep the rows of a padded batch that hold an observation, a control or a dose."""
        varying = batch.context is not None and batch.context.ndim == 3
        columns = {
            name: getattr(batch, name)
            for name in ("control", "dose", "known", "censored", *["context"] * varying)
        }
        static = {
            "context": None if varying else batch.context,
            "label": batch.label,
            "event_time": batch.event_time,
            "ids": batch.ids,
            "scored_after": batch.scored_after,
        }
        if batch.truth is not None:
            columns |= {"before": batch.truth.before, "after": batch.truth.after}
            static |= {f"truth_{name}": getattr(batch.truth, name) for name in ("times", "mean", "variance")}
        kept = batch.mask.any(-1)
        for name in ("control", "context", "known"):
            if (held := columns.get(name)) is not None:
                kept = kept | ~held.isnan().all(-1)
        if batch.dose is not None:
            kept = kept | batch.dose.ne(0).any(-1)
        targets = None if batch.targets is None else _ragged(batch.targets, batch.targets.mask.any(-1), {})
        return cls(_ragged(batch, kept, columns), {k: v for k, v in static.items() if v is not None}, targets)

    def __len__(self) -> int:
        return len(self.history.starts)

    def __getitem__(self, positions: Sequence[int] | Tensor) -> Batch:
        chosen = self.take(positions)
        fields = chosen.history.padded() | chosen.static
        truth = None
        if "truth_mean" in fields:
            parts = ("truth_times", "truth_mean", "before", "after")
            truth = Truth(*(fields.pop(name) for name in parts), variance=fields.pop("truth_variance", None))  # type: ignore[misc]
        targets = None if chosen.targets is None else Targets(**chosen.targets.padded())
        return Batch(**fields, targets=targets, truth=truth)

    def take(self, positions: Sequence[int] | np.ndarray | Tensor) -> "SeriesSet":
        index = _tensor(positions).long()
        static = {name: column[index] for name, column in self.static.items()}
        return SeriesSet(self.history.take(index), static, self.targets and self.targets.take(index))

    def held_out(self, last_fed: float | Tensor, most: int | None = None) -> "SeriesSet":
        """Make targets of up to `most` rows after the time `last_fed`, for data without controls."""
        rows, history = self.history.rows(), self.history
        require(
            not {"control", "dose", "known"} & set(history.columns), "held_out would hide future controls."
        )
        series = history.series()
        early = history.columns["times"][rows] <= (
            last_fed[series] if isinstance(last_fed, Tensor) else last_fed
        )
        fed = torch.bincount(series[early], minlength=len(self))
        columns: dict[str, Tensor] = {
            name: history.columns[name]
            for name in ("times", "values", "mask", "censored")
            if name in history.columns
        }
        targets = Ragged(columns, history.starts + fed, (history.lengths - fed).clamp(min=0, max=most))
        return replace(self, history=replace(history, lengths=fed), targets=targets)

    def in_windows(self, rows: int, lead_in: int = 0) -> "SeriesSet":
        """Cut the scored rows of long series into windows that overlap by one row, so that each is scored once.

        A window is led in by up to `lead_in` earlier rows, and before those by as many again that give a dose
        or change a control. They are fed in and not scored.
        """
        start = (self.unscored_rows() - 1).clamp(min=0)
        counts = ((self.history.lengths - start - 2) // (rows - 1) + 1).clamp(min=1)
        owner = torch.arange(len(self)).repeat_interleave(counts)
        windows = self.take(owner)
        first = start[owner] + (torch.arange(len(windows)) - (counts.cumsum(0) - counts)[owner]) * (rows - 1)
        part = windows.history.part((first - lead_in).clamp(min=0), first + rows)
        if not lead_in or not first.any():
            return replace(windows, history=part)
        after = self.history.columns["times"][windows.history.starts + first].where(first > 0, -torch.inf)
        after = after.maximum(windows.static.get("scored_after", after))
        part = _with_earlier_inputs(part, windows.history.starts, lead_in)
        return replace(windows, history=part, static=windows.static | {"scored_after": after})

    def unscored_rows(self) -> Tensor:
        """How many rows of each series only lead in."""
        if "scored_after" not in self.static:
            return torch.zeros_like(self.history.lengths)
        series = self.history.series()
        return series[self.column("times") <= self.static["scored_after"][series]].bincount(
            minlength=len(self)
        )

    def column(self, name: str) -> Tensor:
        """All rows of one history column, end to end."""
        column, starts, lengths = self.history.columns[name], self.history.starts, self.history.lengths
        if len(starts) and torch.equal(starts.diff(), lengths[:-1]):  # a plain copy takes a fifth of the time
            return column[int(starts[0]) : int(starts[-1] + lengths[-1])].clone(
                memory_format=torch.contiguous_format
            )
        return column.index_select(0, self.history.rows())

    def gaps(self) -> Tensor:
        """The times between consecutive rows of the same series."""
        within = np.diff(self.history.series().numpy()) == 0
        return torch.from_numpy(np.diff(self.column("times").numpy())[within])


def side_by_side(data: SeriesSet, least_span: float) -> bool:
    """Whether most series run through most of the same time, of at least `least_span`, as shops' sales do."""
    times, history = data.history.columns["times"], data.history
    first, last = times[history.starts], times[history.starts + history.lengths - 1]
    span = last.max() - first.min()
    return bool(span >= least_span and (last - first).median() >= 0.7 * span)


def end_together(data: SeriesSet) -> bool:
    """Whether most series are still running at the table's end, whenever they began."""
    times, history = data.history.columns["times"], data.history
    first, last = times[history.starts], times[history.starts + history.lengths - 1]
    return bool((last.max() - last).median() <= 0.1 * (last - first).median())


def _with_earlier_inputs(windows: Ragged, series_starts: Tensor, most: int) -> Ragged:
    """Put in front of each window up to `most` of its series' earlier rows that give a dose or change a control."""
    columns = windows.columns
    acts = torch.zeros(len(columns["times"]), dtype=torch.bool)
    if "dose" in columns:
        acts |= columns["dose"].ne(0).any(-1)
    if "control" in columns:
        acts[1:] |= columns["control"].nan_to_num().diff(dim=0).ne(0).any(-1)
        acts[series_starts] = True
    if not acts.any():
        return windows
    acting = acts.nonzero()[:, 0]
    low, high = (torch.searchsorted(acting, ends) for ends in (series_starts, windows.starts))
    low = low.maximum(high - most)
    earlier = Ragged({}, low, high - low)
    owner, order = torch.cat([earlier.series(), windows.series()]).sort(stable=True)
    rows = torch.cat([acting[earlier.rows()], windows.rows()])[order]
    return Ragged.of(owner, len(low), **{name: column[rows] for name, column in columns.items()})


def _tensor(values: Sequence[int] | np.ndarray | Tensor) -> Tensor:
    if isinstance(values, np.ndarray) and not values.flags.writeable:
        values = values.copy()
    return torch.from_numpy(values) if isinstance(values, np.ndarray) else torch.as_tensor(values)


def _ragged(padded: Batch | Targets, kept: Tensor, extra: dict[str, Tensor | None]) -> Ragged:
    columns = {"times": padded.times, "values": padded.values, "mask": padded.mask} | extra
    return Ragged.of(
        kept.nonzero()[:, 0], len(kept), **{k: v[kept] for k, v in columns.items() if v is not None}
    )
