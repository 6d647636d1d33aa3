"""The base of every model: what a subclass writes, and Lightning's steps in those terms."""

import inspect
import warnings
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, replace
from typing import Any, Self

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import Tensor

from lightning_njode.core import (
    Batch,
    Forecast,
    InputError,
    NumericalError,
    Schema,
    Targets,
    doubts,
    require,
    require_positive,
)
from lightning_njode.models.base.branches import by_cutoff
from lightning_njode.models.base.callbacks import add_model_callbacks, seeking_lr
from lightning_njode.models.base.construction import PostInit
from lightning_njode.models.base.hindsight import without_hindsight
from lightning_njode.models.base.layers import inventory_of
from lightning_njode.models.base.optimization import Optimization, optimizers_of, set_peak_lr
from lightning_njode.models.base.options import to_plain
from lightning_njode.models.base.packing import PackedAdamW
from lightning_njode.models.base.persistence import Checkpointable, register


class Forecaster(Checkpointable, metaclass=PostInit):
    """Subclass this and write `loss` and `predict`. Both work in the data's own units.

    `self.schema.scale` and `self.schema.restore` convert to standardised units and back. Layers whose
    sizes depend on the data belong in `build`.

    Args:
        input_size: The number of channels. By default the DataModule gives it when training starts.
        optimization: The optimiser and its schedule.
    """

    # Of the channels' errors, as validation found it. `sample` uses it.
    correlation: list[list[float]] | None = None
    dependence: dict[str, Any] | None = None  # the same over time and between series
    settings: dict[str, Any] | None = None  # the plain options of the run that trained it, for training again
    _noise_follows_time = False  # whether its form, and not its data, says how much noise a short step has
    _generative = False  # whether its paths follow its short steps alone, and not its forecast at each time
    _never_differentiates = False  # whether `predict` is sure to work in inference mode
    _slow = False  # whether each origin takes so long that plots show only the last

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        register(cls)

    def __init__(self, *, input_size: int | None = None, optimization: Optimization = Optimization()) -> None:
        super().__init__()
        require_positive(input_size=input_size)
        self.input_size, self.optimization = input_size, optimization
        self._schema: Schema | None = None
        self._placeholder = False  # the schema came from `input_size`, and lacks the data's names and scaling
        self._seed: int | None = None
        self._scored_horizon: float | None = None  # the DataModule's, which need not be that of training
        self._save_plain_hparams(inspect.currentframe())

    def build(self, schema: Schema) -> None:
        """Create the layers whose sizes depend on the data."""

    def loss(self, batch: Batch) -> Tensor:
        """The scalar that training minimises."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(batch).")

    def predict(self, batch: Batch, times: Tensor) -> Forecast:
        """Forecast each series at `times` [B, Q], from its observations up to and including each time."""
        raise NotImplementedError(f"{type(self).__name__} must define predict(batch, times).")

    def forward(self, batch: Batch, times: Tensor) -> Forecast:
        """`model(batch, times)` is `predict`, so a model can be a layer of another."""
        return self.predict(batch, times)

    def encode(self, batch: Batch) -> Tensor:
        """The hidden state after each row, [B, L, H]. Padding repeats the last, so `[:, -1]` is each series' final one.

        NJ-ODE and PD-NJ-ODE give the ODE's state. NESDE and the neural SDE give their state's mean, and then its
        variances. Gradients reach the weights and the batch's values.
        """
        raise NotImplementedError(
            f"{type(self).__name__} has no hidden state to give. NJODE, PDNJODE, NESDE and DeterministicNSDE have."
        )

    def predict_from(self, batch: Batch, times: Tensor, origins: Tensor) -> Forecast:
        """`predict`, but each of `times` [B, Q] sees no measurement or context after its entry of `origins`."""

        def branch(cutoff: Tensor, asked: Tensor) -> Forecast:
            return self.predict(batch.as_of(cutoff), asked)

        return by_cutoff(branch, times, origins, torch.ones_like(times, dtype=torch.bool))

    def targets_of(self, batch: Batch) -> Targets:
        """What validation and testing score: the batch's own targets, or its observations up to the horizon."""
        horizon, batch = self.scored_horizon, batch if self._choosing_epoch else doubts.as_measured(batch)
        return batch.ahead(horizon) if horizon and batch.targets is None else batch.scored()

    def forecast_of(self, batch: Batch, targets: Targets) -> Forecast:
        """The forecast that validation and testing compare with `targets`, held to what the data allows."""
        if targets.origins is None:
            forecast = self.predict(batch.history(), targets.times)
        else:
            forecast = self.predict_from(batch.history(), targets.times, targets.origins)
        if self._schema is None:  # a model of the user's that trains on plain DataLoaders
            return forecast
        return self._as_users_get(forecast, batch, targets)

    def _as_users_get(self, forecast: Forecast, batch: Batch, targets: Targets) -> Forecast:
        """Held to what the data allows, and with no verdict on a value that was only reached after its origin."""
        asked = targets.times, targets.measured_until
        forecast = self.schema.constrain(forecast, batch, *asked)
        if self._choosing_epoch:
            return forecast
        return without_hindsight(forecast, self.predict_from, self.schema, batch, *asked)

    @property
    def _choosing_epoch(self) -> bool:
        """Validation within a fit is a part of training. It discounts doubted values, or one could pick the epoch."""
        trainer = self._trainer
        return (
            trainer is not None
            and trainer.state.fn == "fit"
            and (trainer.validating or trainer.sanity_checking)
        )

    def _held_out(self) -> AbstractContextManager[Any]:
        """Within the block, the Trainer's validation and test sets are answered without what was learnt from them."""
        return nullcontext()

    def _quick(self) -> "Forecaster | None":
        """What stands in for a slow model where each row needs a forecast, as in sampled paths and alarms, if any."""
        return self

    def loss_of(self, batch: Batch, before: Tensor, after: Tensor) -> Tensor | None:
        """The loss that given means around each row [B, L, D] would score, if means alone decide it."""
        return None

    def check_data(self, schema: Schema) -> None:
        """Raise `InputError` if this model cannot work on such data."""

    @property
    def schema(self) -> Schema:
        """The names, roles and scaling of the data that the model was made for."""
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

    @property
    def lr(self) -> float:
        """`optimization.lr`, under the name that Lightning's tuner looks for."""
        return self.optimization.lr

    @lr.setter
    def lr(self, lr: float) -> None:
        self.optimization = self.hparams["optimization"] = replace(self.optimization, lr=lr)
        if self._trainer is not None:
            set_peak_lr(self._trainer, lr)

    @property
    def trainer(self) -> Trainer:
        return super().trainer

    @trainer.setter
    def trainer(self, trainer: Trainer | None) -> None:
        # Not in `configure_callbacks`, whose callbacks come last, and which a subclass replaces by habit.
        vars(LightningModule)["trainer"].fset(self, trainer)
        if trainer is not None and trainer.lightning_module is self:
            add_model_callbacks(trainer)

    @property
    def _bundled(self) -> bool:
        """Whether its class is the library's, and no subclass of the user's."""
        return type(self).__module__.startswith("lightning_njode.")

    @property
    def _bound(self) -> bool:
        return self._schema is not None and not self._placeholder

    def bind(self, schema: Schema) -> Self:
        """Take sizes, names and scaling from `schema`. A model that has them already keeps its own."""
        require(
            self.input_size in (None, len(schema.channels)),
            f"model.input_size is {self.input_size}, but the data's channels are {schema.names['channels']}. "
            "Leave input_size out to take it from the data.",
        )
        if self._schema is None or (
            self._placeholder and (schema.covariate_size or schema.known or schema.seasons)
        ):
            self._schema = schema
            self.build(schema)
            self.to(self.device, self.dtype).train(self.training)
        elif self._placeholder:
            self._schema = schema
        for group, names in self.schema.names.items():
            require(
                names == schema.names[group],
                f"The model was made for the {group} {names}, but the data has {schema.names[group]}. "
                "Use the data options that it was trained with.",
            )
        self._placeholder = False
        return self

    def evaluating(self) -> AbstractContextManager[Any]:
        """No dropout and no gradients, for the length of the block."""
        return self._evaluating()

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        within = inventory_of(self)
        # Switching a large model's layers takes milliseconds.
        if not (self.training or within.any_training()):
            with torch.no_grad():
                yield
            return
        modes = {layer: layer.training for layer in (self, *within.layers)}
        try:
            with torch.no_grad():
                self.eval()
                yield
        finally:
            self.train(modes[self])
            for module, training in modes.items():
                module.training = training

    def _choices(self) -> str | None:
        """What training has decided for the user, which `fit` prints."""
        return None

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
        self._reseed()

    def _reseed(self, *position: int) -> None:
        """Dropout and withholding then depend on the position in training alone, as a resumed run needs."""
        if self._seed is None:
            self._seed = torch.initial_seed() % 2**31
        torch.manual_seed(hash((self._seed, self.current_epoch, self.global_rank, *position)) % 2**63)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        try:
            loss = self._finite_loss(batch, "training")
        except NumericalError:
            if not seeking_lr(self._trainer):
                raise
            loss, self.trainer.should_stop = torch.full((), torch.nan, device=self.device), True
        self.log("train/loss", loss, prog_bar=True)
        if not loss.requires_grad:  # nothing in this batch could be scored, but every rank must step
            return loss + 0 * next(p for p in self.parameters() if p.requires_grad).sum()
        return loss

    def validation_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        """Return the `loss`, and the `forecast` of the batch's `targets`, for callbacks to score."""
        if not len(batch) or seeking_lr(self._trainer):  # an empty batch fills a shorter shard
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
        loss = self.loss(replace(batch.without_doubted(), truth=None) if isinstance(batch, Batch) else batch)
        if not loss.isfinite():
            raise NumericalError(
                f"The {stage} loss is {loss.item()} at step {self.global_step}. Lower model.optimization.lr "
                "or the step size, set trainer.gradient_clip_val, or look for extreme values in the data."
            )
        return loss

    def configure_optimizers(self) -> Any:
        # A subclass may ask autograd about single parameters, and DDP waits for each one's gradient.
        alone = self._trainer is not None and type(self.trainer.strategy) is SingleDeviceStrategy
        packed = self._bundled and alone and self._suits_packing()
        return optimizers_of(self, self.optimization, packed=packed)

    @property
    def _has_kernel(self) -> bool:
        """Whether compiled code trains it on a CPU, where a GPU would launch thousands of tiny operations."""
        return False

    def _suits_packing(self) -> bool:
        """Whether `loss` reaches every parameter, and gains from `packed_form`."""
        return False

    def configure_gradient_clipping(
        self,
        optimizer: Any,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        by_norm = gradient_clip_algorithm in (None, "norm")
        if isinstance(optimizer, PackedAdamW) and by_norm and gradient_clip_val and gradient_clip_val > 0:
            optimizer.clip_norm(gradient_clip_val)
        else:
            super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)

    def _metadata(self) -> dict[str, Any]:
        return {
            "schema": None if self._schema is None else to_plain(asdict(self._schema)),
            "seed": self._seed,
            "correlation": self.correlation,
            "dependence": self.dependence,
            "settings": self.settings,
            "lr": to_plain(self.optimization.lr),
            "method": self.optimization.method,
        }

    def _load_metadata(self, metadata: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            method = metadata["method"]
            require(
                method == self.optimization.method,
                f"The checkpoint was trained by {method}, and resuming cannot change that. Set "
                f"model.optimization.method to {method}, or start a new run.",
            )
        if metadata["schema"] is not None:
            stored = Schema.from_dict(metadata["schema"])
            if self._schema is not None and _calendar(self.bind(stored).schema) != _calendar(stored):
                self._schema = None
            self.bind(stored)._schema = stored  # the weights only make sense with their own scaling
        self._seed, self.settings = metadata["seed"], metadata.get("settings")
        self.correlation, self.dependence = metadata["correlation"], metadata["dependence"]

    def _metadata_of_weights(self) -> dict[str, Any]:
        of_the_run = ("seed", "lr", "method", "settings")
        metadata = {name: value for name, value in self._metadata().items() if name not in of_the_run}
        return metadata | {"schema": None} if self._placeholder else metadata

    def _adopt_metadata(self, metadata: dict[str, Any]) -> None:
        if metadata["schema"] is None:
            return
        names = Schema.from_dict(metadata["schema"]).names
        if self._bound and names != self.schema.names:  # weights that are carried over to other data
            warnings.warn(
                f"The weights are for {names}. This model keeps its own names and scaling.", stacklevel=2
            )
            return
        own = {"seed": self._seed, "method": self.optimization.method, "settings": self.settings}
        self._load_metadata(metadata | own)

    def _after_rebuilding(self, metadata: dict[str, Any], overridden: Collection[str]) -> None:
        if metadata["lr"] is not None and {"optimization", "lr"}.isdisjoint(overridden):
            self.lr = metadata["lr"]  # a tuner may have changed it
        self._seed = None  # further training is a new run


def _calendar(schema: Schema) -> tuple[Any, ...]:
    """What sizes may depend on, though new data with the same columns need not share it."""
    return schema.seasons, schema.special_days is None, schema.outcome and schema.outcome.time_axis is None
