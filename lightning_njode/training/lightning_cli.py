"""From a command's words to its model, data and Trainer, through LightningCLI's public hooks alone."""

from typing import Any

import yaml
from jsonargparse import Namespace
from jsonargparse.typing import NonNegativeFloat
from lightning import LightningDataModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_njode.core import Schema, checkpoints, require
from lightning_njode.datamodules import SeriesDataModule
from lightning_njode.models.base import Forecaster
from lightning_njode.training.arguments import with_configs_read
from lightning_njode.training.loggers import direct_to
from lightning_njode.training.run_folder import RunFolder
from lightning_njode.training.trainer import accelerator_for, listed, make_trainer, selection_callbacks

_TRAINER_DEFAULTS = {
    "default_root_dir": "runs",
    "devices": 1,
    "max_epochs": 100,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,  # the loggers get the whole config
}
# The arguments of the Trainer's methods. Without them, a saved config suits every command.
_COMMAND_ARGUMENTS = ("ckpt_path", "weights_only", "verbose", "return_predictions")


class TrainingCLI(LightningCLI):
    """Adds bundled configs, a run folder and the standard callbacks. It runs nothing.

    Without subcommands, LightningCLI also leaves a checkpoint's `hyper_parameters` alone, whose classes it
    would import.
    """

    def __init__(
        self, arguments: list[str], folder: RunFolder, data: LightningDataModule | None = None
    ) -> None:
        (self.command, *words), self._title = with_configs_read(arguments, own_data=data is not None)
        self._folder, self._data, self._words = folder, data, words
        super().__init__(
            Forecaster,
            SeriesDataModule if data is None else None,
            subclass_mode_model=True,
            subclass_mode_data=data is None,
            args=words,
            run=False,
            save_config_callback=None,
            seed_everything_default=0,
            trainer_defaults=_TRAINER_DEFAULTS,
            parser_kwargs={"prog": f"njode {self.command}", "exit_on_error": False},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        add = parser.add_argument
        add("--monitor", type=str, default="val/loss", help="The score that chooses best.ckpt.")
        add("--monitor_mode", choices=("min", "max"), default="min", help="Which way is better.")
        add("--patience", type=int | None, help="Stop after this many validations without progress.")
        add("--min_delta", type=NonNegativeFloat, default=0.0, help="A smaller gain is no progress.")
        parser.add_method_arguments(Trainer, self.command, skip=set(self.subcommands()[self.command]))

    def before_instantiate_classes(self) -> None:
        options = self.config
        require(options.monitor.startswith("val/"), f"--monitor must be a val/ score; got {options.monitor}.")
        require(
            self.command == "fit" or options.ckpt_path,
            f"njode {self.command} needs --ckpt_path RUN/best.ckpt.",
        )
        options.pop("config", None)
        resolved = yaml.safe_load(self.parser.dump(options, skip_none=False))
        self._resolved = {key: value for key, value in resolved.items() if key not in _COMMAND_ARGUMENTS}
        root = options.trainer.default_root_dir or "runs"
        if self.command == "fit":
            options.ckpt_path = self._folder.choose_for_fit(
                root, self._title, options.ckpt_path, self._words, self._load_data
            )
        else:
            self._folder.choose(root, self._title)
        for logger in listed(options.trainer.logger):
            if logger is not True:
                direct_to(self._folder.path, logger)

    def _load_data(self) -> LightningDataModule:
        """Before there is a Trainer, which only a requeued job needs, to tell its own folder from others."""
        if self._data is None:
            self._data = self.parser.instantiate(
                Namespace(data=self.config.data), instantiate_groups=False
            ).data
        self._read_like_checkpoint(self._data)
        self._data.prepare_data()
        self._data.setup("fit")
        return self._data

    def _read_like_checkpoint(self, data: Any) -> None:
        if self.config.ckpt_path and hasattr(data, "read_like"):
            stored = checkpoints.description_of(checkpoints.read_checkpoint(self.config.ckpt_path))
            if stored["schema"] is not None:
                data.read_like(Schema.from_dict(stored["schema"]))

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        if self._data is not None:
            self.datamodule = self._data
        self._read_like_checkpoint(self.datamodule)
        options, folder, selection = self.config, self._folder.path, []
        given = dict(self.config_init["trainer"].items(branches=False)) | kwargs
        given["accelerator"] = accelerator_for(self.model, given)
        if self.command == "fit":
            selection = selection_callbacks(
                given, folder, options.monitor, options.monitor_mode, options.patience, options.min_delta
            )
        return make_trainer(given, folder, selection, self._resolved)
