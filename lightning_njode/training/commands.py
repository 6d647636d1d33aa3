"""`njode fit | validate | test | predict`, and `fit` for Python."""

import json
import logging
import time
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lightning import LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, StochasticWeightAveraging, Timer

from lightning_njode.core import InputError, files, require
from lightning_njode.models.base import Forecaster, Rebuildable
from lightning_njode.training.lightning_cli import TrainingCLI
from lightning_njode.training.loggers import close_wandb_run, fail_wandb_run
from lightning_njode.training.messages import plain_message
from lightning_njode.training.run_folder import RunFolder, report_results
from lightning_njode.training.verdict import report_verdict

log = logging.getLogger(__name__)

NEEDLESS_ADVICE = (
    "LightningCLI's args parameter",
    "does not have many workers",
    "LeafSpec",
    "callbacks used to create the checkpoint",
    "exists and is not empty",
    "smaller than the logging interval",
    "loading a checkpoint outside the 'fit' stage",
)


@dataclass(frozen=True)
class Run:
    """A finished command.

    Attributes:
        folder: The run folder: a Path or, if `default_root_dir` is a remote URL, a string.
        results: The scores in `results.json`.
        model: In evaluation mode, with the weights of `best.ckpt`.
    """

    folder: Any
    results: dict[str, float]
    model: Forecaster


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

    Returns:
        The run's folder, its scores and the trained model.

    Examples:
        >>> from lightning_njode import fit
        >>> small = {"data.train_size": 20, "data.val_size": 5, "data.test_size": 5, "model.fast": False}
        >>> run = fit("black_scholes/njode", options=small | {"trainer.max_epochs": 1})
        Epoch 0...
        >>> (run.folder / "best.ckpt").is_file(), run.results["fit/epochs"]
        (True, 1)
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
        text = value if isinstance(value, str | Path) else json.dumps(value, default=partial(_as_option, key))
        arguments.append(f"--{key}={text}")
    try:
        return run_command(["fit", *arguments], data)
    except (ArgumentError, ValueError) as error:
        if (message := plain_message(error)) is None:
            raise
        raise InputError(message) from None


def run_command(arguments: list[str], data: LightningDataModule | None = None) -> Run:
    """`arguments` are the command's name and its options."""
    for advice in NEEDLESS_ADVICE:
        warnings.filterwarnings("ignore", message=f".*{advice}")
    folder, trainer, results = RunFolder(), None, {}
    try:
        cli = TrainingCLI(arguments, folder, data)
        trainer, checkpoint = cli.trainer, cli.config.ckpt_path
        if cli.command == "fit":
            results = _fit_and_score(cli, checkpoint)
        elif cli.command == "predict":
            trainer.predict(
                cli.model, ckpt_path=checkpoint, return_predictions=False, **_shared_arguments(cli)
            )
        else:
            results = _score(cli, cli.command, checkpoint)
    except BaseException:  # Lightning turns Ctrl+C into SystemExit, which a notebook survives
        if trainer is not None:
            fail_wandb_run(trainer)
        folder.remove_if_unused()
        raise
    if trainer.is_global_zero:
        close_wandb_run(trainer)
        if cli.command == "predict":
            print(f"Predictions: {files.joined(folder.path, 'predictions.csv')}")
        else:
            report_results(folder.path, results)
            if cli.command == "fit" and (choices := cli.model._choices()):
                print(f"\n{choices}", flush=True)
            report_verdict(results, cli.model.schema, cli.model.scored_horizon, trainer)
    return Run(folder.path, results, cli.model.eval())


def _fit_and_score(cli: TrainingCLI, resumed: str | None) -> dict[str, float]:
    trainer, start, used = cli.trainer, time.perf_counter(), time.process_time()
    trainer.fit(cli.model, ckpt_path=resumed, **_shared_arguments(cli))
    results = {
        "fit/seconds": round(time.perf_counter() - start, 1),
        "fit/cpu_seconds": round(time.process_time() - used, 1),
        "fit/epochs": trainer.current_epoch,
    }
    if trainer.is_global_zero and _out_of_time(trainer):
        log.warning(
            "Training has used up max_time, which counts all parts of a resumed run. To go on, resume from "
            "last.ckpt with a longer --trainer.max_time, or null."
        )
    best = _best_checkpoint(trainer)
    if trainer.limit_val_batches:
        results |= _score(cli, "validate", best)
    return results | _score(cli, "test", best)


def _out_of_time(trainer: Trainer) -> bool:
    left = (c.time_remaining() for c in vars(trainer)["callbacks"] if isinstance(c, Timer))
    return trainer.should_stop and any(seconds is not None and seconds <= 0 for seconds in left)


def _best_checkpoint(trainer: Trainer) -> str | None:
    keeper = trainer.checkpoint_callback
    if not isinstance(keeper, ModelCheckpoint) or trainer.fast_dev_run:  # type: ignore[attr-defined]
        return None
    path = str(files.joined(keeper.dirpath or trainer.default_root_dir, "best.ckpt"))
    chosen = keeper.best_model_score is not None and files.is_file(path)  # which takes a validation
    if _ended_on_average(trainer) or not trainer.strategy.broadcast(chosen):
        trainer.save_checkpoint(path, weights_only=False)
        trainer.strategy.checkpoint_io.teardown()  # waits for one that writes in the background
        trainer.strategy.barrier()
    return path


def _ended_on_average(trainer: Trainer) -> bool:
    """SWA hands its weights over after the last epoch, when no checkpoint is written any more."""
    averaging = any(isinstance(c, StochasticWeightAveraging) for c in vars(trainer)["callbacks"])
    return averaging and trainer.is_last_batch and trainer.current_epoch == trainer.max_epochs


def _score(cli: TrainingCLI, method: str, checkpoint: str | None) -> dict[str, float]:
    evaluate = getattr(cli.trainer, method)
    sets = evaluate(cli.model, ckpt_path=checkpoint, verbose=False, **_shared_arguments(cli))
    return {name: value for scores in sets for name, value in scores.items()}


def _shared_arguments(cli: TrainingCLI) -> dict[str, Any]:
    return {"datamodule": cli.datamodule, "weights_only": cli.config.weights_only}


def _as_option(key: str, value: Any) -> Any:
    require(
        isinstance(value, Rebuildable),
        f"{key}: a config cannot hold a {type(value).__name__}. Give plain values, or a class_path and its init_args.",
    )
    return value.as_option()
