"""Continuous-time forecasts with uncertainty for irregularly sampled, partly observed time series."""

import gc as _gc
import importlib as _importlib
import typing as _typing
from pathlib import Path as _Path

# In a checkout, `datamodules`, `callbacks` and `configs` lie beside this folder and not inside it.
if not (_Path(__file__).parent / "datamodules").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

if _typing.TYPE_CHECKING:
    from lightning_njode.core import Batch, Forecast, InputError, NumericalError, Schema
    from lightning_njode.inference import (
        Stream,
        Streams,
        anomalies,
        backtest,
        classify,
        explain,
        forecast,
        importance,
        impute,
        report,
        risk,
        sample,
        time_to_event,
    )
    from lightning_njode.models import (
        NESDE,
        NJODE,
        PDNJODE,
        DeterministicNSDE,
        Forecaster,
        GRUODEBayes,
        LastValue,
    )
    from lightning_njode.training import fit

__version__ = "0.2.0"

__all__ = [
    "NESDE",
    "NJODE",
    "PDNJODE",
    "Batch",
    "DeterministicNSDE",
    "Forecast",
    "Forecaster",
    "GRUODEBayes",
    "InputError",
    "LastValue",
    "NumericalError",
    "Schema",
    "Stream",
    "Streams",
    "anomalies",
    "backtest",
    "classify",
    "explain",
    "fit",
    "forecast",
    "importance",
    "impute",
    "report",
    "risk",
    "sample",
    "time_to_event",
]

_ROOMS = ("core", "models", "datamodules", "callbacks", "inference", "training")


def __getattr__(name: str) -> _typing.Any:
    """Import on first use, so that `njode --help` need not wait for torch."""
    if name in _ROOMS:
        collecting = _gc.isenabled()
        _gc.disable()  # torch and Lightning make some 750,000 lasting objects, which it would visit again and again
        try:
            return _importlib.import_module(f"{__name__}.{name}")
        finally:
            if collecting:
                _gc.enable()
    for room in map(__getattr__, _ROOMS if name in __all__ else ()):
        if callable(getattr(room, name, None)):  # and not a module of the same name
            return getattr(room, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
