import os

import pytest
import torch


@pytest.fixture(scope="session", autouse=True)
def _isolated(tmp_path_factory):
    """No test touches the user's caches or accounts, and parallel workers keep to one thread each."""
    home = tmp_path_factory.mktemp("home")
    folders = ("NJODE_CACHE", "WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR")
    os.environ.update(dict.fromkeys(folders, str(home)), WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)
