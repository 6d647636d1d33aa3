"""`njode fit | validate | test | predict`."""

import json
import time
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_only

from lightning_njode.callbacks import default_callbacks
from lightning_njode.checkpoints import RunCheckpoint, SafeCheckpointIO
from lightning_njode.cli.arguments import with_configs_read
from lightning_njode.cli.messages import explain
from lightning_njode.cli.run_folder import MetricsFile, new_run_folder, report_results
from lightning_njode.datamodules import SeriesDataModule
from lightning_njode.errors import InputError, require
from lightning_njode.files import write_text
from lightning_njode.models.base import Forecaster

_TRAINER_DEFAULTS = {
    "default_root_dir": "runs",
    "devices": 1,
    "max_epochs": 100,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
}
_NEEDLESS_ADVICE = (
    "LightningCLI's args parameter",
    "does not have many workers",
    "LeafSpec",
    "callbacks used to create the checkpoint",
    "exists and is not empty",
    "smaller than the logging interval",
)
# Without these, a saved config suits every subcommand.
_SUBCOMMAND_ARGUMENTS = ("ckpt_path", "weights_only", "verbose", "return_predictions")


@dataclass(frozen=True)
class Run:
    """A finished `fit`."""

    folder: Path
    results: dict[str, float]
    model: Forecaster  # with the weights of best.ckpt


def fit(
    config: str | Sequence[str],
    data: LightningDataModule | None = None,
    options: dict[str, Any] | None = None,
) -> Run:
    """`njode fit` from Python.

    Args:
        config: A bundled name or a path, or several to lay over each other.
        data: A DataModule to use in place of the config's.
        options: Command-line options without their dashes, such as `{"trainer.max_epochs": 5}`.
    """
    require(
        data is None or isinstance(data, LightningDataModule),
        f"data must be a DataModule; got {type(data).__name__}. Wrap a table in TableDataModule(table, ...).",
    )
    require(
        data is None or not any(key.startswith("data.") for key in options or {}),
        "With a DataModule of your own, give it the data options itself.",
    )
    names = [config] if isinstance(config, str) else config
    arguments = [f"--config={name}" for name in names]
    for key, value in (options or {}).items():
        arguments.append(f"--{key}={value if isinstance(value, str | Path) else json.dumps(value)}")
    try:
        cli = TrainingCLI(["fit", *arguments], data)
    except (ArgumentError, ValueError) as error:
        if (message := explain(error)) is None:
            raise
        raise InputError(message) from None
    return Run(cli.folder, cli.results, cli.model.eval())


class TrainingCLI(LightningCLI):
    """Adds bundled configs, a run folder, the standard callbacks and a closing test to LightningCLI."""

    def __init__(self, arguments: list[str], data: LightningDataModule | None = None) -> None:
        arguments, self._title = with_configs_read(arguments, own_data=data is not None)
        self._data, self.folder = data, Path()
        self.results: dict[str, float] = {}
        for advice in _NEEDLESS_ADVICE:
            warnings.filterwarnings("ignore", message=f".*{advice}")
        try:
            super().__init__(
                Forecaster,
                SeriesDataModule if data is None else None,
                subclass_mode_model=True,
                subclass_mode_data=data is None,
                args=arguments,
                save_config_callback=None,
                seed_everything_default=0,
                trainer_defaults=_TRAINER_DEFAULTS,
                parser_kwargs={"prog": "njode", "exit_on_error": False},
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
            )
        except Exception:
            if self.folder.name and not rank_zero_only.rank and not any(self.folder.iterdir()):  # type: ignore[attr-defined]
                self.folder.rmdir()  # the input was refused before anything ran
            raise

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--monitor", type=str, default="val/loss", help="The score that chooses best.ckpt."
        )
        parser.add_argument(
            "--monitor_mode", choices=("min", "max"), default="min", help="Which way is better."
        )
        parser.add_argument(
            "--patience", type=int | None, help="Stop after this many validations without progress."
        )

    def _parse_ckpt_path(self) -> None:
        """LightningCLI would import classes that a checkpoint names."""

    def before_instantiate_classes(self) -> None:
        assert self.subcommand is not None
        self.options = options = self.config[self.subcommand]
        require(options.monitor.startswith("val/"), f"--monitor must be a val/ score; got {options.monitor}.")
        require(
            self.subcommand == "fit" or options.ckpt_path,
            f"njode {self.subcommand} needs --ckpt_path RUN/best.ckpt.",
        )
        options.pop("config", None)
        resolved = yaml.safe_load(self._parser(self.subcommand).dump(options, skip_none=False))
        self._resolved = {key: value for key, value in resolved.items() if key not in _SUBCOMMAND_ARGUMENTS}
        self.folder = self._choose_folder(Path(options.trainer.default_root_dir or "runs"))
        for logger in _listed(options.trainer.logger):
            if logger is not True and logger.get("init_args.save_dir") == ".":
                logger.init_args.save_dir = str(self.folder)

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        if self._data is not None:
            self.datamodule = self._data
        options = self.options
        config = dict(self._get(self.config_init, "trainer").items(branches=False)) | kwargs
        own = _listed(config["callbacks"])
        standard = [callback for callback in default_callbacks() if type(callback) not in map(type, own)]
        if self.subcommand == "fit" and config["enable_checkpointing"] is not False:
            shared: dict[str, Any] = {"dirpath": self.folder, "enable_version_counter": False}
            # `last` goes second, so that it records the state of `best`.
            standard += [
                RunCheckpoint(
                    filename="best",
                    monitor=options.monitor,
                    mode=options.monitor_mode,
                    save_on_train_epoch_end=None,
                    **shared,
                ),
                RunCheckpoint(filename="last", save_on_train_epoch_end=True, **shared),
            ]
        if self.subcommand == "fit" and options.patience is not None:
            standard.append(
                EarlyStopping(
                    options.monitor, patience=options.patience, strict=False, mode=options.monitor_mode
                )
            )
        if config["enable_progress_bar"] is not False and not any(isinstance(c, ProgressBar) for c in own):
            standard.append(TQDMProgressBar(refresh_rate=10))
        loggers = [logger for logger in _listed(config["logger"]) if logger is not True]
        if config["accelerator"] == "auto" and torch.backends.mps.is_available():
            config["accelerator"] = "cpu"  # MPS has no float64 for the times
        config["default_root_dir"] = self.folder
        config["callbacks"] = [*standard, *own, _RecordConfig(self._resolved)]
        config["logger"] = config["logger"] is not False and [MetricsFile(self.folder), *loggers]
        config["plugins"] = [SafeCheckpointIO(), *_listed(config["plugins"])]
        return Trainer(**config)

    def _choose_folder(self, root: Path) -> Path:
        resumed = Path(self.options.ckpt_path or "")
        if (
            self.subcommand == "fit"
            and resumed.name == "last.ckpt"
            and resumed.with_name("config.yaml").is_file()
        ):
            return resumed.parent
        if rank_zero_only.rank:  # type: ignore[attr-defined]
            return root  # other ranks write nothing, and Lightning tells them where the checkpoints are
        return new_run_folder(root, self._title)

    def _run_subcommand(self, subcommand: str) -> None:
        trainer, checkpoint = self.trainer, self.options.ckpt_path
        if subcommand == "fit":
            self._fit(checkpoint)
        elif subcommand == "predict":
            trainer.predict(
                self.model, datamodule=self.datamodule, ckpt_path=checkpoint, return_predictions=False
            )
        else:
            self._score(subcommand, checkpoint)
        if trainer.is_global_zero:
            self._close_wandb()
            if subcommand == "predict":
                print(f"Predictions: {self.folder / 'predictions.csv'}")
            else:
                report_results(self.folder, self.results)

    def _fit(self, checkpoint: str | None) -> None:
        trainer, start = self.trainer, time.perf_counter()
        trainer.fit(self.model, datamodule=self.datamodule, ckpt_path=checkpoint)
        self.results = {
            "fit/seconds": round(time.perf_counter() - start, 1),
            "fit/epochs": trainer.current_epoch,
        }
        best = trainer.checkpoint_callback
        if isinstance(best, ModelCheckpoint) and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            path = Path(best.dirpath or self.folder, "best.ckpt")
            if not trainer.strategy.broadcast(path.exists()):  # training ended before its first validation
                trainer.save_checkpoint(path)
            checkpoint = str(path)
        else:
            checkpoint = None
        if trainer.limit_val_batches:
            self._score("validate", checkpoint)
        self._score("test", checkpoint)

    def _score(self, method: str, checkpoint: str | None) -> None:
        evaluate = getattr(self.trainer, method)
        for scores in evaluate(self.model, datamodule=self.datamodule, ckpt_path=checkpoint, verbose=False):
            self.results |= scores

    def _close_wandb(self) -> None:
        for logger in self.trainer.loggers:
            if isinstance(logger, WandbLogger):
                run, best = logger.experiment, self.folder / "best.ckpt"
                if best.exists():
                    run.log_artifact(str(best), name=f"model-{run.id}", type="model", aliases=["best"])
                run.finish()  # or the next run in this process would carry on with this one


class _RecordConfig(Callback):
    """Saves the resolved config, once the data and the model have accepted each other."""

    def __init__(self, config: dict[str, Any]) -> None:
        self._config, self._done = config, False

    def _record(self, trainer: Trainer, pl_module: Any) -> None:
        if self._done or not trainer.is_global_zero:
            return
        self._done = True
        write_text(
            Path(trainer.default_root_dir, "config.yaml"),
            yaml.safe_dump(self._config, sort_keys=False, allow_unicode=True),
        )
        for logger in trainer.loggers:
            logger.log_hyperparams(self._config)

    on_fit_start = on_validation_start = on_test_start = on_predict_start = _record


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value] if value else []
