"""Runs that stop in mid-epoch, are requeued by SLURM, live at a URL or meet a locked file."""

import importlib
import io
import json
import os
import signal
import uuid
from dataclasses import dataclass
from pathlib import Path

import fsspec
import pandas as pd
import pytest
import torch
from helpers import FEW_PATHS, QUICK, flags, quick_fit
from lightning import Callback
from lightning.pytorch.trainer.connectors import signal_connector
from torch.testing import assert_close

from examples.make_visits import make_visits
from lightning_njode import Forecaster, InputError, LastValue
from lightning_njode.core import Tensors
from lightning_njode.datamodules import TableDataModule
from lightning_njode.training import run_command

# Four batches in an epoch, dropout, and a rate that is so high that `plateau` has to lower it.
JOB = FEW_PATHS | {
    "model.optimization.lr": 0.1,
    "model.optimization.schedule": "plateau",
    "model.optimization.patience": 0,
    "model.dropout": 0.1,
    "model.width": 8,
    "trainer.max_epochs": 5,
    "trainer.limit_test_batches": 0,
    "patience": 9,
}


class Interruption(Callback):
    """After the step `at`: stop as `max_time` does, or get SLURM's signal."""

    def __init__(self, at: int, signalled: bool = False):
        self.at, self.signalled, self.steps = at, signalled, []

    def on_train_batch_end(self, trainer, model, *_):
        self.steps.append(trainer.global_step)
        if trainer.global_step == self.at and self.signalled:
            signal.raise_signal(signal.SIGUSR1)
        trainer.should_stop |= trainer.global_step == self.at


def interrupted(at, signalled=False):
    callback = {"class_path": f"{__name__}.Interruption", "init_args": {"at": at, "signalled": signalled}}
    return {"trainer.callbacks": [callback]}


def steps_of(run):
    return next(c for c in run.model.trainer.callbacks if isinstance(c, Interruption)).steps


def ending(run):
    """The last checkpoint's weights, learning rate and patience."""
    last = torch.load(run.folder / "last.ckpt")
    waits = [state["wait_count"] for state in last["callbacks"].values() if "wait_count" in state]
    return (
        last["state_dict"],
        last["optimizer_states"][0]["param_groups"][0]["lr"],
        waits,
        last["global_step"],
    )


def resume(run, options=None):
    return run_command(["fit", f"--ckpt_path={run.folder}/last.ckpt", *flags(options or {})])


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    run = quick_fit("black_scholes/njode", tmp_path_factory.mktemp("whole"), JOB)
    assert ending(run)[1] < 0.1
    return ending(run)


@pytest.mark.parametrize(
    ("stop", "lifted"),
    [
        (
            {"trainer.max_time": "00:00:00:00", "trainer.min_steps": 2, "trainer.min_epochs": 0},
            {"trainer.max_time": "null"},
        ),
        (interrupted(7), {"data.num_workers": 1, "trainer.enable_progress_bar": True}),
        (interrupted(18), {"trainer.reload_dataloaders_every_n_epochs": 1}),
        (interrupted(12), {"trainer.max_steps": 20}),
        ({"trainer.max_steps": 10}, {"trainer.max_steps": -1}),
    ],
    ids=["max_time", "workers", "last epoch", "epoch's end", "max_steps"],
)
def test_a_stopped_run_resumes_to_the_same_weights(stop, lifted, whole, tmp_path, recwarn):
    stopped = quick_fit("black_scholes/njode", tmp_path, JOB | stop)
    assert stopped.model.trainer.global_step in (2, 7, 10, 12, 18)
    assert_close(ending(resume(stopped, lifted)), whole, rtol=0, atol=0)
    assert not [warning for warning in recwarn if "not resumable" in str(warning.message)]


def test_a_one_cycle_run_resumes_to_the_same_weights_after_max_steps(tmp_path):
    job = JOB | {"model.optimization.schedule": "one_cycle"}
    whole, stopped = (
        quick_fit("black_scholes/njode", tmp_path, job | stop) for stop in ({}, {"trainer.max_steps": 10})
    )
    assert_close(ending(resume(stopped, {"trainer.max_steps": -1})), ending(whole), rtol=0, atol=0)


def test_soap_resumes_to_the_same_weights_and_not_as_adam(tmp_path):
    job = JOB | {"model.optimization.method": "soap", "trainer.max_epochs": 6}  # its bases turn in step 20
    whole, stopped = (quick_fit("black_scholes/njode", tmp_path, job | stop) for stop in ({}, interrupted(7)))
    with pytest.raises(InputError, match="trained by soap"):
        resume(stopped, {"model.optimization.method": "adam"})
    assert_close(ending(resume(stopped)), ending(whole), rtol=0, atol=0)


def test_a_run_in_double_precision_resumes_to_the_same_weights(tmp_path):
    job = JOB | {"trainer.precision": "64-true", "trainer.max_epochs": 2}
    whole, stopped = (quick_fit("black_scholes/njode", tmp_path, job | stop) for stop in ({}, interrupted(3)))
    assert_close(ending(resume(stopped)), ending(whole), rtol=0, atol=0)


def test_a_run_may_be_resumed_without_validation(tmp_path):
    stopped = quick_fit("black_scholes/njode", tmp_path, JOB | interrupted(8))
    run = resume(stopped, {"trainer.limit_val_batches": 0})
    weights, lr, _, steps = ending(run)
    assert (lr, steps) == (0, 20)  # the end of one_cycle
    assert_close(torch.load(run.folder / "best.ckpt")["state_dict"], weights)


@dataclass
class Examples(Tensors):
    x: torch.Tensor


class Pool:
    batch_size, steps = 3, 4

    def __len__(self):
        return 50

    def __getitem__(self, positions):
        return Examples(torch.tensor(positions) / 50)


class OwnExamples(LastValue):
    def training_examples(self, splits):
        return Pool()

    def loss(self, batch):
        if not isinstance(batch, Examples):
            return super().loss(batch)
        return (self.log_variances[:, None] - batch.x * torch.rand(3)).square().sum()


def test_a_model_with_its_own_examples_resumes_too(visits, tmp_path):
    options = visits | {
        "model": f"{__name__}.OwnExamples",
        "trainer.max_epochs": 3,
        "trainer.limit_test_batches": 0,
    }
    whole, stopped = (quick_fit("table/_data", tmp_path, options | stop) for stop in ({}, interrupted(6)))
    assert_close(ending(resume(stopped)), ending(whole), rtol=0, atol=0)


class Killed(BaseException):
    pass


@pytest.fixture
def slurm(monkeypatch):
    """A batch job, whose `scontrol requeue` ends the run."""

    def scontrol(command):
        assert command == ["scontrol", "requeue", "4711"]
        monkeypatch.setenv("SLURM_RESTART_COUNT", str(int(os.environ.get("SLURM_RESTART_COUNT", 0)) + 1))
        raise Killed

    job = {"JOB_ID": 4711, "JOB_NAME": "fit", "NTASKS": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in job.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(signal_connector, "call", scontrol)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGUSR1, signal.SIGTERM)}
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)


def test_a_requeued_job_goes_on_where_it_was(slurm, whole, tmp_path):
    options = JOB | interrupted(10, signalled=True)
    with pytest.raises(Killed):
        quick_fit("black_scholes/njode", tmp_path, options)
    run = quick_fit("black_scholes/njode", tmp_path, options)
    assert list(tmp_path.iterdir()) == [run.folder] and steps_of(run) == list(range(11, 21))
    assert_close(ending(run), whole, rtol=0, atol=0)


def test_the_fits_of_one_job_keep_apart(slurm, tmp_path, monkeypatch):
    def job():
        options = JOB | interrupted(0) | {"trainer.max_epochs": 1}
        return [quick_fit("black_scholes/njode", tmp_path, options | {"model.width": w}) for w in (4, 4, 5)]

    first = job()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    second = job()
    assert len({run.folder for run in first}) == 3
    assert [run.folder for run in second] == [run.folder for run in first]
    assert [len(steps_of(run)) for run in first + second] == [4, 4, 4, 0, 0, 0]


@pytest.mark.parametrize("given_as", ["DataModule", "file"])
def test_the_scripts_of_a_requeued_job_find_their_own_runs(given_as, slurm, tmp_path, monkeypatch):
    def script(factor):
        """The tables differ only in their values, and a new process remembers no earlier fit."""
        importlib.reload(importlib.import_module("lightning_njode.training.slurm"))
        table, keys = make_visits(12), {"id_column": "patient", "time_column": "date"}
        table["pressure"] *= factor
        options = interrupted(0) | {"model": "LastValue", "trainer.limit_test_batches": 0}
        if given_as == "DataModule":
            return quick_fit("table/_data", tmp_path / "runs", options, TableDataModule(table, **keys))
        table.to_csv(tmp_path / "table.csv", index=False)
        options |= {f"data.{key}": value for key, value in (keys | {"path": tmp_path / "table.csv"}).items()}
        return quick_fit("table/_data", tmp_path / "runs", options)

    first = script(1)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    second, again = script(10), script(1)
    assert again.folder == first.folder != second.folder and steps_of(second) and not steps_of(again)
    assert second.model.schema.channels[0].mean == pytest.approx(10 * first.model.schema.channels[0].mean)


def test_a_run_lives_at_a_url(whole, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root, memory = f"memory://{uuid.uuid4().hex}/runs", fsspec.filesystem("memory")
    stopped = quick_fit("black_scholes/njode", root, JOB | interrupted(10))
    run = resume(stopped, {"trainer.limit_test_batches": 1})
    assert run.folder == stopped.folder and run.folder.startswith(root)
    names = "best.ckpt config.yaml data.json forecasts.png last.ckpt metrics.csv results.json"
    assert sorted(Path(name).name for name in memory.ls(run.folder, detail=False)) == names.split()
    assert json.loads(memory.cat(f"{run.folder}/results.json")) == run.results
    assert set(pd.read_csv(io.BytesIO(memory.cat(f"{run.folder}/metrics.csv")))["epoch"]) >= {0, 4}
    assert_close(Forecaster.load_from_checkpoint(f"{run.folder}/last.ckpt").state_dict(), whole[0])
    predicted = run_command(["predict", f"--ckpt_path={run.folder}/best.ckpt"])
    assert memory.isfile(f"{predicted.folder}/predictions.csv") and not list(tmp_path.iterdir())


def test_a_file_url_is_a_folder_and_an_unknown_protocol_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = quick_fit("black_scholes/njode", (tmp_path / "there").as_uri(), JOB | QUICK)
    assert run.folder.parent == tmp_path / "there" and (run.folder / "best.ckpt").is_file()
    with pytest.raises(InputError, match="nowhere://runs: Protocol not known"):
        quick_fit("black_scholes/njode", "nowhere://runs", JOB)
    assert [path.name for path in tmp_path.iterdir()] == ["there"]


def test_a_locked_metrics_file_costs_neither_the_run_nor_a_row(tmp_path, monkeypatch, caplog):
    def refusing(partial, target, replace=Path.replace):
        if target.name == "metrics.csv" and target.exists():
            raise PermissionError(13, "Access is denied")
        return replace(partial, target)

    def epochs(name):
        return set(pd.read_csv(run.folder / name).dropna(subset="val/loss")["epoch"])

    with monkeypatch.context() as excel:
        excel.setattr(Path, "replace", refusing)
        run = quick_fit("black_scholes/njode", tmp_path, JOB | {"trainer.max_epochs": 3})
    assert caplog.text.count("may be locked") == 1
    assert epochs("metrics.csv") == {0} and epochs("metrics.pending.csv") >= {0, 1, 2}
    resume(run, {"trainer.max_epochs": 5})
    assert epochs("metrics.csv") >= {0, 1, 2, 3, 4} and not (run.folder / "metrics.pending.csv").exists()


def test_a_gain_below_min_delta_uses_up_patience(tmp_path):
    def epochs(min_delta):
        options = JOB | {"model.optimization.lr": 0.003, "patience": 2, "min_delta": min_delta}
        return quick_fit("black_scholes/njode", tmp_path, options).results["fit/epochs"]

    assert (epochs(0.0), epochs(1e6)) == (5, 3)
