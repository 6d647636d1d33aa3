"""The base of every model: what a subclass writes, and Lightning's steps in those terms."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor

from lightning_njode.core import (
    Batch,
    Forecast,
    InputError,
    NumericalError,
    Schema,
    Targets,
    require,
    require_positive,
)
from lightning_njode.models.base import persistence
from lightning_njode.models.base.branches import by_cut, unmeasured_after
from lightning_njode.models.base.construction import SizedWhenComplete
from lightning_njode.models.base.optimization import Optimization, optimizers_of


class Forecaster(LightningModule, metaclass=SizedWhenComplete):
    """Subclass this and write `loss` and `predict`. Both work in the data's own units.

    `self.schema.scale` and `self.schema.restore` convert to standardised units and back. Layers whose
    sizes depend on the data belong in `build`.

    Args:
        input_size: The number of channels. By default the DataModule gives it when training starts.
        optimization: The optimiser and its schedule.
    """

    _arguments: dict[str, Any]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        persistence.register(cls)

    def __init__(self, *, input_size: int | None = None, optimization: Optimization = Optimization()) -> None:
        super().__init__()
        require_positive(input_size=input_size)
        self.input_size, self.optimization = input_size, optimization
        self._schema: Schema | None = None
        self._provisional = False  # sized by `input_size`, and still without the data's names and scaling
        self._seed: int | None = None
        self._scored_horizon: float | None = None  # the DataModule's, which need not be that of training

    def build(self, schema: Schema) -> None:
        """Create the layers whose sizes depend on the data."""

    def loss(self, batch: Batch) -> Tensor:
        """The scalar that training minimises."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(batch).")

    def predict(self, batch: Batch, times: Tensor) -> Forecast:
        """Forecast each series at `times` [B, Q], from its observations up to and including each time."""
        raise NotImplementedError(f"{type(self).__name__} must define predict(batch, times).")

    def predict_from(self, batch: Batch, times: Tensor, origins: Tensor) -> Forecast:
        """`predict`, but each of `times` [B, Q] sees no measurement after its own entry of `origins`."""

        def branch(cut: Tensor, asked: Tensor) -> Forecast:
            return self.predict(unmeasured_after(batch, cut), asked)

        return by_cut(branch, times, origins, torch.ones_like(times, dtype=torch.bool))

    def targets_of(self, batch: Batch) -> Targets:
        """What validation and testing score: the batch's own targets, or its observations up to the horizon."""
        horizon = self.scored_horizon
        return batch.ahead(horizon) if horizon and batch.targets is None else batch.scored()

    def forecast_of(self, batch: Batch, targets: Targets) -> Forecast:
        if targets.origins is None:
            return self.predict(batch.history(), targets.times)
        return self.predict_from(batch.history(), targets.times, targets.origins)

    def loss_of(self, batch: Batch, before: Tensor, after: Tensor) -> Tensor | None:
        """The loss that given means around each row [B, L, D] would score, if means alone decide it."""
        return None

    def check_data(self, schema: Schema) -> None:
        """Raise `InputError` if this model cannot work on such data."""

    @property
    def schema(self) -> Schema:
        if self._schema is None:
            raise InputError(
                f"{type(self).__name__} does not know its data yet. Give input_size, call "
                "bind(datamodule.schema), or train it with a DataModule."
            )
        return self._schema

    @property
    def scored_horizon(self) -> float | None:
        """How far ahead validation and testing look. None means one step."""
        return self._scored_horizon or (None if self._schema is None else self._schema.horizon)

    def bind(self, schema: Schema) -> Self:
        """Take sizes, names and scaling from `schema`. A model that has them already keeps its own."""
        require(
            self.input_size in (None, len(schema.channels)),
            f"model.input_size is {self.input_size}, but the data's channels are {schema.names['channels']}. "
            "Leave input_size out to take it from the data.",
        )
        if self._schema is None or (
            self._provisional and (schema.covariate_size or schema.known or schema.seasons)
        ):
            self._schema = schema
            self.build(schema)
            self.to(self.device, self.dtype).train(self.training)
        elif self._provisional:
            self._schema = schema
        for group, names in self.schema.names.items():
            require(
                names == schema.names[group],
                f"The model was made for the {group} {names}, but the data has {schema.names[group]}. "
                "Use the data options that it was trained with.",
            )
        self._provisional = False
        return self

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """No dropout and no gradients, for the length of the block."""
        training = self.training
        try:
            with torch.no_grad():
                self.eval()
                yield
        finally:
            self.train(training)

    def setup(self, stage: str) -> None:
        require(
            self.trainer.precision in ("32-true", "64-true"),
            f"trainer.precision={self.trainer.precision} is not supported: thousands of small steps and "
            "covariance updates lose their meaning in 16 bits. Use 32-true or 64-true.",
        )
        require(
            self.trainer.strategy.root_device.type != "mps",
            "MPS has no float64 for the times. Use accelerator=cpu.",
        )
        schema = getattr(self.trainer.datamodule, "schema", None)  # type: ignore[attr-defined]
        if schema is not None:
            self.bind(schema).check_data(schema)
            self._scored_horizon = schema.horizon

    def on_train_epoch_start(self) -> None:
        # Dropout and withholding then depend on the epoch alone, so a resumed run repeats the original.
        if self._seed is None:
            self._seed = torch.initial_seed() % 2**31
        torch.manual_seed(hash((self._seed, self.current_epoch, self.global_rank)) % 2**63)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        loss = self._finite_loss(batch, "training")
        self.log("train/loss", loss, batch_size=len(batch), prog_bar=True)
        if not loss.requires_grad:  # nothing in this batch could be scored, but every rank must step
            return loss + 0 * next(p for p in self.parameters() if p.requires_grad).sum()
        return loss

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        """Return the `loss`, and the `forecast` of the batch's `targets`, for callbacks to score."""
        if not len(batch):  # fills a shorter shard on several devices
            return None
        targets = self.targets_of(batch)
        forecast = self.forecast_of(batch, targets)
        return {"loss": self._finite_loss(batch, "evaluation"), "forecast": forecast, "targets": targets}

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        return self.validation_step(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Forecast:
        if not len(batch):
            return Forecast(batch.values)
        return self.forecast_of(batch, self.targets_of(batch))

    def _finite_loss(self, batch: Batch, stage: str) -> Tensor:
        loss = self.loss(replace(batch, truth=None) if isinstance(batch, Batch) else batch)
        if not loss.isfinite():
            raise NumericalError(
                f"The {stage} loss is {loss.item()} at step {self.global_step}. Lower model.optimization.lr "
                "or the step size, set trainer.gradient_clip_val, or look for extreme values in the data."
            )
        return loss

    def configure_optimizers(self) -> Any:
        return optimizers_of(self, self.optimization)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        persistence.describe(self, checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        persistence.adopt(self, checkpoint)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, map_location: Any = None, **arguments: Any
    ) -> Self:
        """Rebuild a model in evaluation mode. Keyword arguments replace the stored ones.

        Called on `Forecaster`, it finds the class among those already imported, and imports nothing.
        """
        return persistence.rebuild(cls, checkpoint_path, arguments).to(map_location or "cpu").eval()
