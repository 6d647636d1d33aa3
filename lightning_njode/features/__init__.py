"""From a series' rows to running summaries, for the models of tables.

`summaries.py` gives the default model's `Pairs`, of `pairs.py`, on the CPU. It has `scan.py` run the compiled kernel,
with the constants of `config.py`. `scale.py` gives the unit, and `covariates.py` what acts on a series.
`effects.py` and `late_covariates.py` take the covariates' effects out of it. `running.py` has recurrences in torch,
which the other models of tables use too. `raw_rows.py` keeps the latest rows as they were.
"""

from lightning_njode.features.config import EffectConfig, ScaleConfig, SummaryConfig
from lightning_njode.features.covariates import Covariates, holiday_counts, planned_size
from lightning_njode.features.effects import LINKS, EffectInputs, Effects, Weights
from lightning_njode.features.harmonics import harmonics, orders_of
from lightning_njode.features.horizon import usual_gap, usual_horizon
from lightning_njode.features.late_covariates import LateCovariates
from lightning_njode.features.pairs import Columns, Ends, Pairs, soft_clip
from lightning_njode.features.raw_rows import RawHistory, RawRows, raw_known
from lightning_njode.features.running import At, Running
from lightning_njode.features.scale import StepScale, model_zero
from lightning_njode.features.settings import Settings, Sizes, summary_names
from lightning_njode.features.summaries import Summaries, covariates_of

__all__ = [
    "LINKS",
    "At",
    "Columns",
    "Covariates",
    "EffectConfig",
    "EffectInputs",
    "Effects",
    "Ends",
    "LateCovariates",
    "Pairs",
    "RawHistory",
    "RawRows",
    "Running",
    "ScaleConfig",
    "Settings",
    "Sizes",
    "StepScale",
    "Summaries",
    "SummaryConfig",
    "Weights",
    "covariates_of",
    "harmonics",
    "holiday_counts",
    "model_zero",
    "orders_of",
    "planned_size",
    "raw_known",
    "soft_clip",
    "summary_names",
    "usual_gap",
    "usual_horizon",
]
