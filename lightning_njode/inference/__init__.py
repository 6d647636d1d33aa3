"""Using a trained model: forecasts, streams and the simulator."""

from lightning_njode.inference.forecasting import forecast
from lightning_njode.inference.streaming import Stream

__all__ = ["Stream", "forecast"]
