"""The commands, the bundled configs and the scores that they report."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from helpers import DATA, FEW_PATHS, QUICK, flags, needs_data, quick_fit
from scipy import stats

from lightning_njode import forecast
from lightning_njode.cli import main
from lightning_njode.cli.config_files import bundled_names, read_config

REAL = {
    "physionet": "physionet2012",
    "ushcn": "ushcn/state17_ME.txt.gz",
    "lob": "lob",
    "mocap": "mocap35",
    "heparin": "mimic-iv-demo",
    "vancomycin": "mimic-iv-demo",
}


def newest(root):
    return max(root.iterdir(), key=lambda folder: folder.stat().st_mtime_ns)


def test_fit_leaves_a_whole_run_that_every_command_can_use(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main(
        [
            "fit",
            "--config",
            "black_scholes/njode",
            *flags(QUICK | FEW_PATHS | {"trainer.enable_progress_bar": True}),
        ]
    )
    run = newest(tmp_path / "runs")
    assert {p.name for p in run.iterdir()} == {
        "config.yaml",
        "metrics.csv",
        "best.ckpt",
        "last.ckpt",
        "forecasts.png",
        "results.json",
    }
    results = json.loads((run / "results.json").read_text())
    assert results["test/loss"] > results["test/optimal_loss"] and results["test/eval_metric"] > 0
    assert capsys.readouterr().out.splitlines()[-1].startswith("test/")
    assert pd.read_csv(run / "metrics.csv")["test/mse"].dropna().item() == pytest.approx(results["test/mse"])

    for command, key in (("test", "test/mse"), ("validate", "val/mse")):
        main([command, "--ckpt_path", str(run / "best.ckpt")])
        assert json.loads((newest(tmp_path / "runs") / "results.json").read_text())[key] == results[key]
    main(["fit", "--config", str(run / "config.yaml")])
    assert (
        json.loads((newest(tmp_path / "runs") / "results.json").read_text())["test/mse"]
        == results["test/mse"]
    )
    assert len(list((tmp_path / "runs").iterdir())) == 4

    history = pd.DataFrame({"id": "a", "time": [0.0], "x0": [1.0]})
    assert forecast(run / "best.ckpt", history, horizon=0.1)["std"].isna().all()


def test_reported_scores_are_those_of_the_written_predictions(trained, visits, tmp_path):
    main(
        [
            "predict",
            "--ckpt_path",
            str(trained.folder / "best.ckpt"),
            f"--trainer.default_root_dir={tmp_path}",
        ]
    )
    rows = pd.read_csv(newest(tmp_path) / "predictions.csv")
    table = pd.read_csv(visits["data.path"]).melt(["patient", "date"]).dropna()
    table["last"] = table.groupby(["patient", "variable"])["value"].shift()
    rows = rows.merge(table, validate="one_to_one")
    means = {channel.name: channel.mean for channel in trained.model.schema.channels}
    assert (rows["observed"] == rows["value"]).all()
    expected = {
        "test/mse": np.mean((rows["mean"] - rows["value"]) ** 2),
        "test/last_value_mse": np.mean(
            (rows["last"].fillna(rows["variable"].map(means)) - rows["value"]) ** 2
        ),
        "test/nll": -stats.norm(rows["mean"], rows["std"]).logpdf(rows["value"]).mean(),
        "test/coverage_90": rows["value"].between(rows["lower"], rows["upper"]).mean(),
    }
    assert {key: trained.results[key] for key in expected} == pytest.approx(expected, rel=1e-5)


def cases():
    for name in bundled_names():
        if "/" in name:
            yield pytest.param(name, marks=[needs_data] * (name.split("/")[0] in REAL))


@pytest.mark.parametrize("name", cases())
def test_every_bundled_config_takes_a_step(name, visits, tmp_path):
    folder = name.split("/")[0]
    small = {"table": visits, "lotka_volterra": {"data.size": 4, "data.val_size": 2, "data.particles": 8}}
    options = {"data.path": DATA / REAL[folder]} if folder in REAL else small.get(folder, FEW_PATHS)
    sizes = {"data.batch_size": 2} | (
        {} if folder in ("heparin", "vancomycin") else {"data.eval_batch_size": 2}
    )
    results = quick_fit(name, tmp_path, options | sizes | {"trainer.fast_dev_run": True}).results
    assert np.isfinite(results["test/mse"]) and results["test/last_value_mse"] > 0


def test_configs_lists_names_and_hides_parts(capsys):
    main(["configs"])
    names = capsys.readouterr().out.split()
    assert {"black_scholes/njode", "table/nsde", "ddp", "wandb"} <= set(names)
    assert not any(name.split("/")[-1].startswith("_") for name in names)


def test_extends_merges_key_by_key(tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "extends: black_scholes/njode\nmodel: {init_args: {optimization: {lr: 1e-4}}}"
    )
    expected = read_config("black_scholes/njode")
    expected["model"]["init_args"]["optimization"]["lr"] = 1e-4
    assert read_config(str(tmp_path / "mine.yaml")) == expected


def test_the_paper_recipe_is_the_published_one(tmp_path):
    run = quick_fit("black_scholes/njode_paper", tmp_path, FEW_PATHS)
    assert quick_fit("fbm/pdnjode_paper", tmp_path, FEW_PATHS).model.objective.form == "equivalent"
    assert sum(p.numel() for p in run.model.parameters()) == 10_071
    assert run.model.schema.channels[0].scale == 1
    assert (
        yaml.safe_load((run.folder / "config.yaml").read_text())["model"]["init_args"]["objective"]["form"]
        == "original"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --config black_scholes/njod", "Did you mean 'black_scholes/njode'"),
        ("fit --config black_scholes/njode --model.widht 3", "Did you mean 'width'"),
        ("fit --config black_scholes/njode --model.optimization.lrr 3", "Did you mean 'lr'"),
        ("fit --config black_scholes/njode --trainer.max_epoch_s 3", "Did you mean 'max_epochs'"),
        ("fit --config black_scholes/njode --model.width wide", "wide"),
        ("fit --config black_scholes/njode --model.solver heun", "midpoint"),
        ("fit --config black_scholes/njode --model.input_size 3", "Leave input_size out"),
        ("fit --config black_scholes/njode --trainer.precision bf16-mixed", "Use 32-true or 64-true"),
        ("fit --config black_scholes/njode --monitor test/mse", "must be a val/ score"),
        (
            "fit --config black_scholes/njode --monitor val/nll --data.train_size 9 --trainer.max_epochs 5",
            "val/loss",
        ),
        (
            "fit --config correlated_brownian/pdnjode --data.train_size 9 --data.test_size 9 --model.masked false",
            "partly observed",
        ),
        ("fit --config table/njode", "--data.path"),
        ("fit --config poisson/njode --max_epochs 3", "Did you mean --trainer.max_epochs"),
        ("fit --config table/njode --data.value_columns [NO,NO2]", "quote them"),
        ("fit", "needs --config"),
        ("test --config black_scholes/njode", "needs --ckpt_path"),
        ("fitt", "Did you mean 'fit'"),
    ],
)
def test_a_mistake_gives_one_short_message(arguments, message, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    error = capsys.readouterr().err
    assert message in error and len(error) < 400, error
