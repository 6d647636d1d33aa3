"""Callbacks. Each does nothing where its inputs are absent, so all of them suit every model and data set."""

from lightning import Callback

from lightning_njode.callbacks import copula as copula
from lightning_njode.callbacks.accuracy import EvaluationMetric, ForecastError, LossComparison
from lightning_njode.callbacks.calibration import Calibration
from lightning_njode.callbacks.classification import Classification
from lightning_njode.callbacks.dependence import Dependence
from lightning_njode.callbacks.drawing import MOST_CHANNELS as MOST_CHANNELS
from lightning_njode.callbacks.drawing import MOST_SERIES as MOST_SERIES
from lightning_njode.callbacks.drawing import add_legend as add_legend
from lightning_njode.callbacks.drawing import format_time_axis as format_time_axis
from lightning_njode.callbacks.drawing import last_measured as last_measured
from lightning_njode.callbacks.drawing import new_figure as new_figure
from lightning_njode.callbacks.drawing import on_axis as on_axis
from lightning_njode.callbacks.drawing import plot_forecasts as plot_forecasts
from lightning_njode.callbacks.drawing import save_figure as save_figure
from lightning_njode.callbacks.drawing import spanning_times as spanning_times
from lightning_njode.callbacks.gaps import GapScores
from lightning_njode.callbacks.gaps import plot_gaps as plot_gaps
from lightning_njode.callbacks.metrics import MeanAbsoluteScaledError, WeightedQuantileLoss
from lightning_njode.callbacks.naive import naive_forecasts as naive_forecasts
from lightning_njode.callbacks.outcomes.drawing import plot_probabilities as plot_probabilities
from lightning_njode.callbacks.outcomes.event_scores import EventScores
from lightning_njode.callbacks.outcomes.scores import OutcomeScores
from lightning_njode.callbacks.plots import ForecastPlots
from lightning_njode.callbacks.predictions import PredictionWriter
from lightning_njode.callbacks.scores import Scores
from lightning_njode.callbacks.series_scores import SeriesScores

__all__ = [
    "Calibration",
    "Classification",
    "Dependence",
    "EvaluationMetric",
    "EventScores",
    "ForecastError",
    "ForecastPlots",
    "GapScores",
    "LossComparison",
    "MeanAbsoluteScaledError",
    "OutcomeScores",
    "PredictionWriter",
    "Scores",
    "SeriesScores",
    "WeightedQuantileLoss",
    "default_callbacks",
]


def default_callbacks() -> list[Callback]:
    """What the command line adds to every run. Pass them to your own Trainer for the same scores."""
    kinds = (
        LossComparison,
        EvaluationMetric,
        ForecastError,
        Calibration,
        SeriesScores,
        GapScores,
        Dependence,
        Classification,
        OutcomeScores,
        ForecastPlots,
        PredictionWriter,
    )
    return [kind() for kind in kinds]
