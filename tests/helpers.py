"""Models and batches that several test files use."""

import functools
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from examples.make_pumps import make_pumps
from lightning_njode import (
    NESDE,
    NJODE,
    PDNJODE,
    Batch,
    DeterministicNSDE,
    GRUODEBayes,
    InputError,
    LastValue,
    Schema,
    fit,
)
from lightning_njode.models import (
    CRU,
    LSTM,
    ODERNN,
    AnchoredEnsemble,
    AnchoredPDNJODE,
    Chronos,
    DirectNJ,
    GenerativeNJODE,
    Inputs,
    LatentODE,
    Objective,
    PDNJODEClassifier,
    Signature,
    SparsePDNJODE,
)
from lightning_njode.models.pretrained import hub

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real data sets are not in ../shared/data")

SMALL = {"width": 8, "step_size": 0.07}
RICH = Inputs(jump_times=True, channel_times=True, decays=(0.1,), averages=(3,), last="output", clip=2.0)
MODELS = {
    "njode": lambda: NJODE(**SMALL),
    "njode_torch": lambda: NJODE(**SMALL, fast=False, solver="rk4", variance=True),
    "njode_independent_gaps": lambda: NJODE(**SMALL, fast=False, inputs=Inputs(impute=False)),
    "njode_flexible": lambda: NJODE(**SMALL, variance="flexible"),
    "njode_moments": lambda: NJODE(**SMALL, variance="moments"),
    "pdnjode": lambda: PDNJODE(**SMALL, solver="midpoint", signature_level=3),
    "pdnjode_rich": lambda: PDNJODE(
        **SMALL,
        inputs=RICH,
        signature=Signature(memory=0.5, compress=True),
        objective=Objective(form="squared", relative=True, weighting="score"),
        variance=True,
    ),
    "anchored": lambda: AnchoredPDNJODE(
        width=8,
        inputs=Inputs(channel_times=True, decays=(0.1,), averages=(3,)),
        signature=Signature(memory=0.5),
    ),
    "ensemble": lambda: AnchoredEnsemble(width=8, members=2, fast=False),
    "sparse": lambda: SparsePDNJODE(**SMALL, head_inputs=5, head_width=4),
    "classifier": lambda: PDNJODEClassifier(**SMALL, trend_windows=(3,)),
    "generative": lambda: GenerativeNJODE(**SMALL, signature_level=2),
    "direct": lambda: DirectNJ(width=8),
    "last_value": LastValue,
    "nesde": lambda: NESDE(complex_pairs=1),
    "nesde_drug": lambda: NESDE(drug_levels=("x0",)),
    "nesde_refreshed": lambda: NESDE(refresh=0.15, stable=False),
    "gru_ode_bayes": lambda: GRUODEBayes(hidden_size=8, **SMALL),
    "ode_rnn": lambda: ODERNN(hidden_size=6, **SMALL, clip=0.8),
    "latent_ode": lambda: LatentODE(hidden_size=6, latent_size=4, **SMALL),
    "cru": lambda: CRU(latent_size=2, bases=2, **SMALL),
    "lstm": lambda: LSTM(hidden_size=6, width=8),
    "nsde_anchored": lambda: DeterministicNSDE(**SMALL, form="anchored"),
    "nsde": lambda: DeterministicNSDE(**SMALL, diffusion="full"),
    "nsde_latent": lambda: DeterministicNSDE(**SMALL, form="latent", inference="linearised"),
    "nsde_augmented": lambda: DeterministicNSDE(**SMALL, form="augmented"),
    "nsde_monte_carlo": lambda: DeterministicNSDE(**SMALL, inference="monte_carlo"),
    "nsde_ode_cubature": lambda: DeterministicNSDE(**SMALL, form="augmented", inference="ode_cubature"),
    "nsde_ode_linearised": lambda: DeterministicNSDE(**SMALL, inference="ode_linearised"),
}


TINY = "amazon/chronos-bolt-tiny"
PRETRAINED = {
    "chronos": lambda: Chronos(pretrained=TINY),
    "best": lambda: AnchoredEnsemble(width=8, members=2, fast=False, pretrained=TINY),
}


@functools.cache
def _why_not(name):
    try:
        hub.revision_of(name)
    except InputError as error:
        return str(error)


def needs_weights(name=TINY):
    """Skips where the hub cannot be reached, unless NJODE_REQUIRE_HUB is set, as it is in CI."""
    if (reason := _why_not(name)) and not os.environ.get("NJODE_REQUIRE_HUB"):
        pytest.skip(reason)


def make_model(name, schema=None):
    """In evaluation mode, and moved off its initial weights, some of which are zero."""
    torch.manual_seed(0)
    if name in PRETRAINED:
        needs_weights()
    model = (MODELS | PRETRAINED)[name]().bind(schema or Schema.plain(3, 1, 1, 2)).eval()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    return model


def random_batch(seed=0, series=4, rows=7, channels=3, covariates=True):
    """Off-grid times, partial masks and, for `Schema.plain(3, 1, 1, 2)`, covariates."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape):
        return torch.rand(*shape, generator=generator)

    times = (0.25 * uniform(series, rows).double()).cumsum(1)
    batch = Batch(times, 2 * uniform(series, rows, channels) - 1, uniform(series, rows, channels) < 0.6)
    batch.label = torch.arange(series) % 3
    if covariates:
        batch.control = uniform(series, rows, 1).where(uniform(series, rows, 1) < 0.3, torch.nan)
        batch.dose = uniform(series, rows, 1) * (uniform(series, rows, 1) < 0.2)
        batch.context = uniform(series, 2)
    return batch


def gradients(model, batch):
    model.zero_grad()
    model.loss(batch).backward()
    return {name: p.grad.clone() for name, p in model.named_parameters() if p.grad is not None}


QUICK = {
    "trainer.max_epochs": 1,
    "trainer.check_val_every_n_epoch": 1,
    "trainer.enable_progress_bar": False,
    "trainer.accelerator": "cpu",
}
FEW_PATHS = {"data.train_size": 40, "data.val_size": 7, "data.test_size": 11, "data.batch_size": 10}


PUMPS = {"id_column": "pump", "time_column": "day", "context_columns": "duty"}
OUTCOME_ROLES = {
    "classify": PUMPS
    | {"label_column": "failure", "value_columns": ["pressure", "vibration", "temperature"]},
    "risk": PUMPS | {"event_column": "failure", "event_time_column": "last_day", "horizon": 90},
}


def outcome_options(task, folder, pumps=60):
    """Those that train `table/classify` or `table/risk` on a small table, which is written to `folder`."""
    make_pumps(pumps).to_csv(folder / "pumps.csv", index=False)
    roles = {f"data.{name}": value for name, value in OUTCOME_ROLES[task].items()}
    return roles | {"data.path": folder / "pumps.csv", "model.members": 3, "model.hidden_size": 8}


def quick_fit(config, root, options=None, data=None):
    return fit(config, data, QUICK | {"trainer.default_root_dir": root} | (options or {}))


def flags(options):
    return [f"--{key}={json.dumps(v) if isinstance(v, bool | list) else v}" for key, v in options.items()]


def python(*arguments, **options):
    """Run this interpreter, and fail with its output unless `check=False`."""
    check = options.pop("check", True)
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=240, **options
    )
    assert not check or done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done


def write_order_book(root):
    """LOBSTER files with two levels, with a halt's repeated book and an empty level."""
    bids = 1_000_000 + 100 * np.random.default_rng(0).integers(-1, 2, 2300).cumsum()
    book = pd.DataFrame(
        {0: bids + 200, 1: np.arange(2300) + 1, 2: bids, 3: 5, 4: bids + 300, 5: 6, 6: bids - 100, 7: 7}
    )
    book.iloc[5], book.iloc[9, 4:6] = book.iloc[4], (9_999_999_999, 0)
    (folder := root / "lobster").mkdir()
    book.to_csv(folder / "X_orderbook_2.csv", header=False, index=False)
    pd.DataFrame({0: 34200 + np.arange(2300) // 2 / 10, 1: 1, 2: "null"}).to_csv(
        folder / "X_message_2.csv", header=False, index=False
    )
    return folder
