"""The base of every model: Lightning's steps, the optimiser, scaling and checkpoints."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from lightning import LightningModule
from torch import Tensor

from lightning_njode import checkpoints
from lightning_njode.batch import Batch, Forecast
from lightning_njode.errors import InputError, NumericalError, require, require_positive
from lightning_njode.models.options import Optimization, from_plain, to_plain
from lightning_njode.schema import Schema


class _SizedWhenComplete(type):
    """Records a model's arguments, and applies `input_size` once the outermost constructor is done."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        model = super().__call__(*args, **kwargs)
        signature = inspect.signature(type(model).__init__)
        bound = signature.bind(model, *args, **kwargs)
        bound.apply_defaults()
        model._arguments = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is not inspect.Parameter.VAR_POSITIONAL:
                model._arguments |= value if kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        if model.input_size is not None:
            model.bind(Schema.plain(model.input_size))
            model._provisional = True
        return model

    @property
    def __signature__(cls) -> inspect.Signature:
        signature = inspect.signature(cls.__init__)  # type: ignore[misc]
        return signature.replace(parameters=list(signature.parameters.values())[1:])


class Forecaster(LightningModule, metaclass=_SizedWhenComplete):
    """Subclass this and write `loss` and `predict`. Both work in the data's own units.

    `self.schema.scale` and `self.schema.restore` convert to standardised units and back. Layers whose
    sizes depend on the data belong in `build`.

    Args:
        input_size: The number of channels. By default the DataModule gives it when training starts.
        optimization: The optimiser and its schedule.
    """

    _subclasses: ClassVar[dict[str, type["Forecaster"]]] = {}
    _arguments: dict[str, Any]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        Forecaster._subclasses[cls._stored_name()] = cls

    def __init__(self, *, input_size: int | None = None, optimization: Optimization = Optimization()) -> None:
        super().__init__()
        require_positive(input_size=input_size)
        self.input_size, self.optimization = input_size, optimization
        self._schema: Schema | None = None
        self._provisional = False  # sized by `input_size`, and still without the data's names and scaling
        self._seed: int | None = None

    def build(self, schema: Schema) -> None:
        """Create the layers whose sizes depend on the data."""

    def loss(self, batch: Batch) -> Tensor:
        """The scalar that training minimises."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(batch).")

    def predict(self, batch: Batch, times: Tensor) -> Forecast:
        """Forecast each series at `times` [B, Q], from its observations up to and including each time."""
        raise NotImplementedError(f"{type(self).__name__} must define predict(batch, times).")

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

    def bind(self, schema: Schema) -> Self:
        """Take sizes, names and scaling from `schema`. A model that has them already keeps its own."""
        require(
            self.input_size in (None, len(schema.channels)),
            f"model.input_size is {self.input_size}, but the data's channels are {schema.names['channels']}. "
            "Leave input_size out to take it from the data.",
        )
        if self._schema is None or (self._provisional and schema.covariate_size):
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
        targets = batch.scored()
        forecast = self.predict(batch.history(), targets.times)
        return {"loss": self._finite_loss(batch, "evaluation"), "forecast": forecast, "targets": targets}

    def test_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, Any] | None:
        return self.validation_step(batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Batch, batch_idx: int, dataloader_idx: int = 0) -> Forecast:
        if not len(batch):
            return Forecast(batch.values)
        return self.predict(batch.history(), batch.scored().times)

    def _finite_loss(self, batch: Batch, stage: str) -> Tensor:
        loss = self.loss(replace(batch, truth=None))
        if not loss.isfinite():
            raise NumericalError(
                f"The {stage} loss is {loss.item()} at step {self.global_step}. Lower model.optimization.lr "
                "or the step size, set trainer.gradient_clip_val, or look for extreme values in the data."
            )
        return loss

    def configure_optimizers(self) -> Any:
        options = self.optimization
        trained = [p for p in self.parameters() if p.requires_grad]
        require(trained, f"{type(self).__name__} has nothing to train. Give it input_size or a DataModule.")
        decayed = [p for p in trained if p.ndim > 1 or not options.decoupled]
        free = [p for p in trained if p.ndim <= 1 and options.decoupled]
        groups: list[dict[str, Any]] = [{"params": decayed}, {"params": free, "weight_decay": 0.0}]
        adam = torch.optim.AdamW if options.decoupled else torch.optim.Adam
        optimizer = adam(groups, lr=options.lr, weight_decay=options.weight_decay, fused=True)
        schedules = torch.optim.lr_scheduler
        if options.schedule == "constant":
            return optimizer
        if options.schedule == "plateau":
            halve = schedules.ReduceLROnPlateau(optimizer, factor=0.5, patience=options.patience)
            every = self.trainer.check_val_every_n_epoch or 1
            return [optimizer], [{"scheduler": halve, "monitor": "val/loss", "frequency": every}]
        steps = self.trainer.estimated_stepping_batches
        require(0 <= steps < float("inf"), "The one_cycle schedule needs trainer.max_epochs or max_steps.")
        cycle = schedules.LambdaLR(optimizer, lambda step: _one_cycle(step, steps))
        return [optimizer], [{"scheduler": cycle, "interval": "step"}]

    @classmethod
    def _stored_name(cls) -> str:
        """Bundled models go by their bare names, so that moving a module strands no checkpoint."""
        bundled = cls.__module__.startswith("lightning_njode.")
        return cls.__qualname__ if bundled else f"{cls.__module__}.{cls.__qualname__}"

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        arguments, unsaved = {}, []
        for name, value in self._arguments.items():
            try:
                arguments[name] = to_plain(value)
            except TypeError:
                unsaved.append(name)
        checkpoint[checkpoints.KEY] = {
            "format": checkpoints.FORMAT_VERSION,
            "model": self._stored_name(),
            "arguments": arguments,
            "unsaved": unsaved,
            "schema": None if self._schema is None else to_plain(asdict(self._schema)),
            "seed": self._seed,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        description = checkpoints.description_of(checkpoint)
        if description["schema"] is not None:
            stored = Schema.from_dict(description["schema"])
            self.bind(stored)._schema = stored  # the weights only make sense with their own scaling
        self._seed = description["seed"]
        ours, theirs = self.state_dict(), checkpoint["state_dict"]
        for name in sorted(ours.keys() | theirs.keys()):
            require(
                name in ours and name in theirs and ours[name].shape == theirs[name].shape,
                f"The checkpoint ({description['model']}) does not fit this model: they differ in {name}. "
                "Use the config.yaml of the run that wrote it.",
            )

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls, checkpoint_path: str | Path, map_location: Any = None, **arguments: Any
    ) -> Self:
        """Rebuild a model in evaluation mode. Keyword arguments replace the stored ones.

        Called on `Forecaster`, it finds the class among those already imported, and imports nothing.
        """
        checkpoint = checkpoints.read_checkpoint(checkpoint_path)
        description = checkpoint[checkpoints.KEY]
        stored = cls._subclasses.get(description["model"])
        chosen: Any = stored if stored is not None and issubclass(stored, cls) else cls
        require(
            chosen is not Forecaster,
            f"{checkpoint_path} holds a {description['model']}. Import that class first "
            "(`njode forecast --import MODULE`): a checkpoint never imports code.",
        )
        missing = sorted(set(description["unsaved"]) - set(arguments))
        require(
            not missing, f"{checkpoint_path} cannot hold code. Pass {', '.join(missing)} again when loading."
        )
        try:
            model = chosen(
                **{name: from_plain(v) for name, v in description["arguments"].items()} | arguments
            )
        except TypeError as error:
            raise InputError(
                f"{checkpoint_path} holds a {description['model']} that {chosen.__name__} cannot take: {error}."
            ) from error
        model.on_load_checkpoint(checkpoint)
        if any(tensor.dtype == torch.float64 for tensor in checkpoint["state_dict"].values()):
            model.double()
        model.load_state_dict(checkpoint["state_dict"])
        return model.to(map_location or "cpu").eval()


def _one_cycle(step: int, steps: float) -> float:
    """Rise over the first twentieth, then fall linearly to nearly zero."""
    return max(min((step + 1) / max(0.05 * steps, 1), (steps - step) / max(0.95 * steps, 1), 1.0), 0.0)
