"""Using a trained model: forecasts and all that follows them, filled gaps, outcomes, streams and the simulator."""

from lightning_njode.inference.alarms import anomalies
from lightning_njode.inference.backtesting import backtest
from lightning_njode.inference.explaining import explain, importance
from lightning_njode.inference.forecasting import forecast
from lightning_njode.inference.imputation import impute
from lightning_njode.inference.outcomes.asking import classify, risk, time_to_event
from lightning_njode.inference.reporting import report
from lightning_njode.inference.sampling import sample
from lightning_njode.inference.streaming import Stream, Streams

__all__ = [
    "Stream",
    "Streams",
    "anomalies",
    "backtest",
    "classify",
    "explain",
    "forecast",
    "importance",
    "impute",
    "report",
    "risk",
    "sample",
    "time_to_event",
]
