import logging
import os

import pytest
import torch
from helpers import quick_fit

from examples.make_visits import make_visits
from lightning_njode.models.pretrained import hub


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """No test touches the user's caches or accounts, and parallel workers keep to one thread each."""
    home = tmp_path_factory.mktemp("home")
    folders = ("NJODE_CACHE", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR")
    os.environ.update(dict.fromkeys(folders, str(home)), WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
    logging.getLogger("lightning_njode.kernels").setLevel(logging.ERROR)  # any test may be the one to compile
    hub.precision = lambda device: torch.float32  # bfloat16 would need looser tolerances


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are built but saved as empty files, since rendering is a third of a short fit."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda figure, path, **_: path.touch())


@pytest.fixture(scope="session")
def visits(tmp_path_factory):
    """A small table on disk, and the options that read it."""
    path = tmp_path_factory.mktemp("visits") / "visits.csv"
    make_visits(61).to_csv(path, index=False)
    return {"data.path": path, "data.id_column": "patient", "data.time_column": "date"}


@pytest.fixture(scope="session")
def trained(visits, tmp_path_factory):
    return quick_fit("table/pdnjode", tmp_path_factory.mktemp("runs"), visits | {"trainer.max_epochs": 12})


@pytest.fixture(scope="session")
def trained_recurrent(visits, tmp_path_factory):
    """Its forecasts are normal, and all that it has learnt is in its weights."""
    return quick_fit(
        "table/pdnjode_recurrent", tmp_path_factory.mktemp("runs"), visits | {"trainer.max_epochs": 12}
    )
