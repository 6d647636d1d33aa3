"""The interface of one forecaster inside the default model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_njode.core import Schema, require
from lightning_njode.features import Pairs, Settings, usual_gap
from lightning_njode.models.anchored.inputs.preparation import Preparation
from lightning_njode.models.anchored.inputs.standardiser import NetworkInputs
from lightning_njode.models.anchored.modes import Modes
from lightning_njode.models.base import Rebuildable
from lightning_njode.models.stacking.folds import Folds


class Prediction(NamedTuple):
    """What a component says of N pairs and D channels, in each pair's unit.

    Attributes:
        change: [N, D], from the last value.
        explained: [N, D], the size of the part of it that the simple forecasts cannot know, if any.
        log_scales: [N, D, 2], of the errors below and above. Only the networks give these.
        quantiles: [N, D, levels], of the errors, likewise.
    """

    change: Tensor
    explained: Tensor | None = None
    log_scales: Tensor | None = None
    quantiles: Tensor | None = None


@dataclass(frozen=True)
class ComponentInputs:
    """N pairs of an origin and a later time, on the CPU, with what was known at each origin.

    Attributes:
        pairs: The running summaries. `pairs.times.origin` and `pairs.times.later` are the two times, [N] each.
            In training and in backtests, the later one is a rounding error before its row's.
        features: The same, standardised.
        members: Those that are to answer, as their mean. In a forecast they are usually all.
        channels: Those whose answer has any weight. A component may skip the others.
        changes: What the components before this one have said, by name.
    """

    pairs: Pairs
    features: NetworkInputs
    members: list[int]
    channels: list[int]
    settings: Settings
    preparation: Preparation
    changes: Mapping[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, rows: Tensor | slice) -> "ComponentInputs":
        changes = {name: change[rows] for name, change in self.changes.items()}
        return replace(self, pairs=self.pairs[rows], features=self.features[rows], changes=changes)

    @property
    def usual_gap(self) -> float:
        """Between the training table's rows, in the unit of the times. That of dates is the second."""
        return usual_gap(self.settings.schema)

    def history(self, rows: int) -> tuple[Tensor, Tensor]:
        """The times [N, rows] and the values [N, rows, D] of the last measured rows up to each origin, oldest first.

        They are float64, in the data's units. NaN marks a value that is missing or doubted, and pads a short series.
        """
        kept = self.settings.history_rows
        require(
            0 < rows <= kept,
            f"A component asks for {rows} rows, but {kept} are kept. Set its attribute history.",
        )
        assert self.pairs.history is not None
        latest = self.pairs.history.latest(rows)
        return latest[..., 0], self._in_data_units(latest[..., 1:])

    def values_after(self, change: Tensor) -> Tensor:
        """What a `change` [N, D] leads to, in the data's units."""
        return self._in_data_units(self.pairs.last + self.pairs.unit * change)

    def prediction(self, values: Tensor) -> Prediction:
        """From forecasts [N, D] in the data's units. Where one is NaN, the simple forecast stands in."""
        pairs, wanted = self.pairs, tuple(self.pairs.last.shape)
        require(
            values.shape == wanted, f"A component must forecast {wanted} values; got {tuple(values.shape)}."
        )
        center, scale, logged = self._scaling()
        values = values.detach().double()
        change = ((torch.where(logged, values.log(), values) - center) / scale - pairs.last) / pairs.unit
        return Prediction(change.float().where(change.float().isfinite(), pairs.naive))

    def _in_data_units(self, x: Tensor) -> Tensor:
        center, scale, logged = self._scaling()
        x = x * scale + center
        return torch.where(logged, x.exp(), x)

    def _scaling(self) -> tuple[Tensor, Tensor, Tensor]:
        schema, pairs = self.settings.schema, self.pairs
        center, scale = (schema.per_channel(name, pairs.last) for name in ("center", "scale"))
        return center, scale, schema.per_channel("log", pairs.non_negative)


@dataclass(frozen=True)
class TrainingPairs:
    """The pairs of the whole table, in a random order. A member must learn only from its own.

    Attributes:
        inputs: What was known at their origins.
        change: [N, D], that happened. `inputs.values_after(change)` gives the values.
        weights: [N, D]: zero where nothing was measured, and below 1 in an odd episode.
        folds: `folds.learns` [N, members] marks each member's pairs. The last member has the most.
        ids: [N], the number of each pair's series.
    """

    inputs: ComponentInputs
    change: Tensor
    weights: Tensor
    folds: Folds
    ids: Tensor
    modes: Modes
    components: Mapping[str, "Component"]

    def __getitem__(self, rows: Tensor | slice) -> "TrainingPairs":
        names = ("inputs", "change", "weights", "folds", "ids")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def change_from(self, name: str, member: int) -> Tensor:
        """[N, D], as one `member` of a component that is already fitted forecasts it."""
        return self.components[name].predict(replace(self.inputs, members=[member])).change


class Component(Rebuildable, nn.Module):
    """One forecaster inside the default model. Subclass it, write `predict`, and name it in `extra_components`.

    Held-out errors give it a weight for each channel. It works on the CPU. Keep what `fit` learns
    in buffers, which a checkpoint stores along with the constructor's plain arguments.

    Attributes:
        name: Under which it is stored and weighed. By default that of its class, in lower case.
        history: How many of a series' latest rows it needs as they were measured.
        expected_share: Of the forecast, before any held-out error is known. It counts where those are few.
    """

    name = ""
    history = 0
    expected_share = 0.0
    _title = ""  # in the sentence that `fit` prints
    _trains = False  # by gradient steps on the Trainer's device, so that it is asked again after each epoch

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.name = vars(cls).get("name", cls.__name__.lower())

    def build(self, schema: Schema, members: int) -> None:
        """Register the buffers whose sizes depend on the data."""

    def fit(self, data: TrainingPairs) -> None:
        """Learn, once at the start of each fit. It must give the same result each time, for a resumed run's sake."""

    def predict(self, inputs: ComponentInputs) -> Prediction:
        """A pair's answer must not depend on the other pairs."""
        raise NotImplementedError(f"{type(self).__name__} must define predict(inputs).")
