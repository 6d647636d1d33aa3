"""An MLflow flavour, so that `mlflow models serve` answers with forecasts. It needs the extra `mlflow`."""

import importlib
import sys
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from lightning_njode import __version__
from lightning_njode.core import InputError, atomic, require
from lightning_njode.inference import forecast
from lightning_njode.models import Forecaster

__all__ = ["load_model", "log_model", "save_model"]

_FLAVOUR, _CHECKPOINT = "lightning_njode", "model.ckpt"
_PARAMETERS = {"horizon": ("string", ""), "step": ("string", ""), "level": ("double", 0.9)}


def save_model(model: Forecaster | str | Path, path: str | Path, mlflow_model: Any = None) -> None:
    """Write a folder that MLflow can serve. A request is a history, and its answer is `forecast`'s.

    The request's `params` may give `horizon`, `step` and `level`. By default they are those of training.

    Args:
        model: A model or a checkpoint.
        path: The folder, which must be new or empty.
        mlflow_model: The `mlflow.models.Model` to add the flavour to.
    """
    mlflow, folder = _mlflow(), Path(path)
    require(not (folder.exists() and any(folder.iterdir())), f"{path} is not empty. Name a new folder.")
    model = model if isinstance(model, Forecaster) else Forecaster.load_from_checkpoint(model)
    require(model.schema.outcome is None, "The MLflow flavour serves forecasts. Give it a forecaster.")
    folder.mkdir(parents=True, exist_ok=True)
    with atomic(folder / _CHECKPOINT) as partial:
        torch.save(model._as_checkpoint(), partial)
    extra = "[pretrained]" if model._slow else ""
    needs = [f"mlflow=={mlflow.__version__}", f"lightning-njode{extra}=={__version__}"]
    (folder / "requirements.txt").write_text("\n".join(needs) + "\n")
    python = ".".join(map(str, sys.version_info[:3]))
    (folder / "python_env.yaml").write_text(f"python: {python}\ndependencies: [-r requirements.txt]\n")

    described = mlflow_model or mlflow.models.Model()
    parameters = [mlflow.types.ParamSpec(name, *own) for name, own in _PARAMETERS.items()]
    described.signature = mlflow.models.ModelSignature(params=mlflow.types.ParamSchema(parameters))
    described.add_flavor(_FLAVOUR, data=_CHECKPOINT, version=__version__)
    mlflow.pyfunc.add_to_model(
        described, loader_module=__name__, data=_CHECKPOINT, python_env="python_env.yaml"
    )
    described.save(folder / "MLmodel")


def log_model(model: Forecaster | str | Path, name: str = "model", **options: Any) -> Any:
    """Log the model to the active MLflow run.

    Args:
        model: A model or a checkpoint.
        name: Of the logged model.
        **options: Those of `mlflow.models.Model.log`, such as `registered_model_name`.

    Returns:
        MLflow's `ModelInfo`.
    """
    return _mlflow().models.Model.log(None, flavor=sys.modules[__name__], name=name, model=model, **options)


def load_model(model_uri: str) -> Forecaster:
    """The forecaster itself.

    Args:
        model_uri: A folder that `save_model` wrote, or any of MLflow's model URIs.

    Returns:
        The model, in evaluation mode.
    """
    folder = _mlflow().artifacts.download_artifacts(str(model_uri))
    return Forecaster.load_from_checkpoint(Path(folder, _CHECKPOINT))


class _Served:
    def __init__(self, model: Forecaster) -> None:
        self.model = model

    def predict(self, history: pd.DataFrame, params: dict[str, Any] | None = None) -> pd.DataFrame:
        try:
            return forecast(
                self.model, history, **{name: own for name, own in (params or {}).items() if own != ""}
            )
        except InputError as error:  # so that the server answers with status 400 and this message
            raise _mlflow().MlflowException.invalid_parameter_value(str(error)) from error


def _load_pyfunc(path: str) -> _Served:
    """MLflow calls it by this name."""
    return _Served(Forecaster.load_from_checkpoint(path))


def _mlflow() -> Any:
    try:
        return importlib.import_module("mlflow")
    except ImportError as error:
        raise InputError(
            'This needs the extra "mlflow". Run pip install "lightning-njode[mlflow]".'
        ) from error
