"""The bundled configs."""

from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import DATA, FEW_PATHS, OUTCOME_ROLES, needs_data, needs_weights, quick_fit

from lightning_njode.configs import bundled_names
from lightning_njode.datamodules.physionet.files import read_records

REAL = {
    "physionet": "physionet2012",
    "physionet_hourly": "physionet2012",
    "physionet_day": "physionet2012",
    "ushcn": "ushcn/state17_ME.txt.gz",
    "lob": "lob",
    "mocap": "mocap35",
    "heparin": "mimic-iv-demo",
    "vancomycin": "mimic-iv-demo",
}
# One of each model and of each source of data. `make test-slow` runs the others.
QUICK_CONFIGS = {
    "black_scholes/direct",
    "brownian_moments/njode",
    "control_complex/cru",
    "control_complex/latent_ode",
    "control_complex/ode_rnn",
    "control_real/lstm",
    "fbm/pdnjode",
    "heparin/nesde",
    "lob/pdnjode",
    "lotka_volterra/nsde",
    "mocap/nsde",
    "physionet/pdnjode",
    "table/flexible",
    "table/gru_ode_bayes",
    "ushcn/njode",
}


def cases():
    assert QUICK_CONFIGS.issubset(bundled_names())
    for name in bundled_names():
        if "/" in name and name.removeprefix("table/") not in OUTCOME_ROLES:  # which have tests of their own
            marks = [] if name in QUICK_CONFIGS else [pytest.mark.slow]
            yield pytest.param(name, marks=marks + [needs_data] * (name.split("/")[0] in REAL))


@pytest.fixture(scope="module")
def few_stays(tmp_path_factory):
    """Forty records of each of PhysioNet's sets. The protocols' own tests read them all."""
    root = tmp_path_factory.mktemp("physionet")
    for archive in (DATA / "physionet2012").glob("set-?.tar.gz"):
        (folder := root / archive.name.removesuffix(".tar.gz")).mkdir()
        for name, content in islice(read_records(archive), 40):
            (folder / Path(name).name).write_bytes(content)
    return root


@pytest.mark.parametrize("name", list(cases()))
def test_every_bundled_config_takes_a_step(name, visits, few_stays, tmp_path):
    folder = name.split("/")[0]
    small = {"table": visits, "lotka_volterra": {"data.size": 4, "data.val_size": 2, "data.particles": 8}}
    options = {"data.path": DATA / REAL[folder]} if folder in REAL else small.get(folder, FEW_PATHS)
    if folder.startswith("physionet"):
        options = {"data.path": few_stays}
    if name in ("table/best", "table/chronos"):
        needs_weights("amazon/chronos-2")
    sizes = {"data.batch_size": 2} | (
        {} if folder in ("heparin", "vancomycin") else {"data.eval_batch_size": 2}
    )
    if folder == "physionet_hourly":  # the shortest stays end before the targets begin
        sizes["data.eval_batch_size"] = 100
    results = quick_fit(name, tmp_path, options | sizes | {"trainer.fast_dev_run": True}).results
    score = "eval_metric" if name.endswith("long_term") else "mse"  # whose test paths have one value
    assert np.isfinite(results[f"test/{score}"]) and results[f"test/last_value_{score}"] > 0


def test_the_paper_recipe_is_the_published_one(tmp_path, unrendered):
    run = quick_fit("black_scholes/njode_paper", tmp_path, FEW_PATHS)
    assert quick_fit("fbm/pdnjode_paper", tmp_path, FEW_PATHS).model.objective.form == "equivalent"
    assert sum(p.numel() for p in run.model.parameters()) == 10_071
    assert run.model.schema.channels[0].scale == 1
    assert (
        yaml.safe_load((run.folder / "config.yaml").read_text())["model"]["init_args"]["objective"]["form"]
        == "original"
    )
