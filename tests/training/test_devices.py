"""DDP, with two nodes of one CPU process each on the loopback interface."""

import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FEW_PATHS, MODELS, QUICK, ROOT, flags, outcome_options, python, write_order_book
from lightning import Trainer
from torch.testing import assert_close

from lightning_njode import Forecaster
from lightning_njode.callbacks import Calibration, ForecastError
from lightning_njode.datamodules import TableDataModule
from lightning_njode.datamodules.base.sampler import LengthBatches
from lightning_njode.training import run_command
from lightning_njode.training.run_folder import RunFolder
from lightning_njode.training.trainer import accelerator_for

pytestmark = pytest.mark.xdist_group("devices")
TABLE_MODELS = ("auto", "njode", "pdnjode", "nesde", "nsde", "gru_ode_bayes", "impute")
CLASSES = ("LastValue", "SparsePDNJODE", "ODERNN", "LatentODE", "CRU", "LSTM")  # without a config for tables
OTHERS = (*CLASSES, "synthetic", "one_batch", "classifier", "deeplob", "classify", "risk")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def loopback():
    return os.environ | {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1], "MASTER_ADDR": "127.0.0.1"}


@pytest.fixture(scope="module")
def root(tmp_path_factory, visits, loopback):
    root = tmp_path_factory.mktemp("ddp")
    uneven = flags(QUICK | {"data.eval_batch_size": 4})  # nine test series make three batches
    jobs = {name: [f"--config=table/{name}", *flags(visits), *uneven] for name in TABLE_MODELS}
    for name in CLASSES:
        config = root / f"{name}.yaml"
        config.write_text(
            f"extends: table/_data\nmonitor: val/mse\nmodel: {{class_path: lightning_njode.models.{name}}}"
        )
        jobs[name] = [f"--config={config}", *flags(visits), *uneven]
    jobs["synthetic"] = ["--config=black_scholes/njode", *flags(FEW_PATHS), *uneven]
    jobs["one_batch"] = ["--config=fbm/pdnjode", *flags(QUICK | FEW_PATHS | {"data.test_size": 1})]
    book = [f"--data.path={write_order_book(root)}", "--data.batch_size=4", *flags(QUICK)]
    jobs |= {"classifier": ["--config=lob/pdnjode", *book], "deeplob": ["--config=lob/deeplob", *book]}
    for task in ("classify", "risk"):
        jobs[task] = [f"--config=table/{task}", *flags(outcome_options(task, root)), *uneven]
    (root / "jobs.json").write_text(json.dumps(jobs))
    launch = [
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    script, env = ROOT / "tests/training/two_processes.py", loopback | {"NJODE_CACHE": str(root / "cache")}
    with ThreadPoolExecutor() as nodes:
        list(nodes.map(lambda rank: python(*launch, f"--node-rank={rank}", script, root, env=env), (0, 1)))
    return root


def alone(command, run, folder):
    options = ["--trainer.num_nodes=1", "--trainer.strategy=auto", f"--trainer.default_root_dir={folder}"]
    return run_command([command, f"--ckpt_path={run / 'best.ckpt'}", *options])


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TABLE_MODELS, *OTHERS])
def test_scores_equal_those_of_one_process(root, name, tmp_path):
    (run,) = (root / name).iterdir()
    expected, results = alone("test", run, tmp_path).results, json.loads((run / "results.json").read_text())
    assert {key: results[key] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_two_forked_processes_score_as_one_does(trained_recurrent, visits, loopback, tmp_path, monkeypatch):
    """The quick form of the test above: nothing is imported or trained."""
    for name in ("GLOO_SOCKET_IFNAME", "MASTER_ADDR"):
        monkeypatch.setenv(name, loopback[name])
    monkeypatch.setenv("MASTER_PORT", str(free_port()))
    data = TableDataModule(
        **{key.removeprefix("data."): value for key, value in visits.items()}, eval_batch_size=4
    )
    model = Forecaster.load_from_checkpoint(trained_recurrent.folder / "best.ckpt")
    quiet = {"logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path}
    callbacks = [ForecastError(), Calibration()]
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp_fork",
        use_distributed_sampler=False,
        callbacks=callbacks,
        **quiet,
    )
    (scores,) = trainer.test(model, data, verbose=False)
    assert {"test/mse", "test/nll"} <= scores.keys()
    assert scores == pytest.approx({key: trained_recurrent.results[key] for key in scores}, rel=1e-5)


def reports(root):
    return [torch.load(root / f"rank{rank}.pt") for rank in (0, 1)]


@pytest.mark.slow
def test_only_the_first_rank_writes(root):
    first, second = reports(root)
    assert sum("order-book" in path for path in first["written"]) == 1 and not second["written"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*TABLE_MODELS, *OTHERS])
def test_ranks_step_on_the_mean_of_their_own_gradients(root, name):
    first, second = (report["runs"][name] for report in reports(root))
    assert not torch.allclose(first["own"], second["own"])
    for rank in (first, second):
        assert_close(rank["shared"], (first["own"] + second["own"]) / 2)
    assert torch.equal(first["weights"], second["weights"])


@pytest.mark.slow
def test_a_run_on_two_devices_resumes_to_the_same_weights(root):
    runs = reports(root)[0]["runs"]
    assert torch.equal(runs["resumed"]["weights"], runs["whole"]["weights"])
    assert not torch.equal(runs["stopped"]["weights"], runs["whole"]["weights"])


def test_a_later_node_makes_no_folder_under_lightnings_launcher(tmp_path, monkeypatch):
    monkeypatch.setenv("NODE_RANK", "1")
    RunFolder().choose(tmp_path, "fit")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_predict_writes_each_series_once(root, tmp_path):
    (ours,), (run,) = (root / "predict").iterdir(), (root / "pdnjode").iterdir()
    folders = ours, alone("predict", run, tmp_path).folder
    pd.testing.assert_frame_equal(*(pd.read_csv(folder / "predictions.csv") for folder in folders))


@pytest.mark.slow
def test_the_overlay_launches_its_own_processes_which_train_as_two_nodes_do(root, tmp_path, loopback):
    options = flags(QUICK | FEW_PATHS | {"trainer.devices": 2, "data.num_workers": 1})
    done = python(
        "-m",
        "lightning_njode",
        "fit",
        "--config=black_scholes/njode",
        "--config=ddp",
        *options,
        cwd=tmp_path,
        env=loopback,
    )
    (ours,), (theirs,) = (tmp_path / "runs").iterdir(), (root / "synthetic").iterdir()
    assert done.stdout.count("test/eval_metric") == 1
    assert_close(*(torch.load(run / "last.ckpt")["state_dict"] for run in (ours, theirs)), rtol=0, atol=0)


@pytest.mark.parametrize("devices", [1, 2, 3, 7])
@pytest.mark.parametrize("training", [False, True])
def test_every_device_gets_equally_many_batches(devices, training):
    lengths = np.random.default_rng(0).choice([3, 40, 900], 23)
    options = {"training": training, "grouped": True, "seed": 0, "devices": devices}
    shards = [list(LengthBatches(lengths, 5, rank=rank, **options)) for rank in range(devices)]
    seen = sorted(position for shard in shards for batch in shard for position in batch)
    assert len(set(map(len, shards))) == 1
    assert (sorted(set(seen)) if training else seen) == list(range(23))


def test_double_precision_trains(tmp_path):
    options = QUICK | FEW_PATHS | {"trainer.precision": "64-true", "trainer.default_root_dir": tmp_path}
    run = run_command(["fit", "--config=fbm/pdnjode", *flags(options)])
    assert all(parameter.element_size() == 8 for parameter in run.model.parameters())
    assert type(run.model).load_from_checkpoint(run.folder / "best.ckpt").dtype.itemsize == 8


@pytest.mark.parametrize(
    ("model", "given", "expected"),
    [
        ("anchored", {}, "cpu"),
        ("nesde", {}, "cpu"),
        ("nsde", {}, "auto"),
        ("njode_torch", {}, "auto"),
        ("anchored", {"devices": 4}, "auto"),
        ("anchored", {"accelerator": "gpu"}, "gpu"),
    ],
)
def test_auto_leaves_a_compiled_model_on_the_cpu(model, given, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    options = dict.fromkeys(("accelerator", "devices", "strategy"), "auto") | given
    assert accelerator_for(MODELS[model](), options) == expected
