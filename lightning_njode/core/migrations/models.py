"""The checkpoints and saved configs of formats 1 to 3."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from lightning_njode.core.migrations.schemas import schema_of

_WEIGHTS = ("state_dict", "current_model_state")  # Lightning's weight averaging stores the second
# The arguments that these models took and had no use for, by a weight that only they have.
_DROPPED = {
    "stack.step_scale.step": ("objective", "masked", "withholding"),
    "parts.scored_ages": ("withholding",),
}
_UNUSED_INPUTS = ("impute", "last", "jump_times", "clip")

# The default model's prefixes, and what they became in the next format. The first that matches counts.
_FROM_FORMAT_2 = {
    "units.": "step_scale.",
    "paths.branches.": "components.networks.",
    "paths.linear.course": "components.ridge.mean_curve.coefficients",
    "paths.linear.knots": "components.ridge.mean_curve.knots",
    "paths.linear.": "components.ridge.",
    "paths.kriging.": "components.gaussian_process.",
    "paths.overreach.doubt": "components.damped_trend.share",
    "paths.overreach.": "components.damped_trend.",
    "paths.output.": "components.distribution.",
    "paths.scales": "components.time_scales",
    "paths.": "components.",
}
_FROM_FORMAT_3 = {
    "checked": "holding_out",
    "step_scale.": "stack.step_scale.",
    "late_covariates.": "stack.late_covariates.",
    "components.networks.": "stack.components.networks.members.",
    "components.averaged.": "stack.components.networks.averaged.",
    "components.updates": "stack.components.networks.updates",
    "components.standardiser.ranges": "stack.preparation.standardiser.feature_ranges",
    "components.standardiser.": "stack.preparation.standardiser.",
    "components.limits.ranges": "stack.preparation.limits.level_ranges",
    "components.limits.": "stack.preparation.limits.",
    "components.persistence.share": "stack.preparation.limits.lasting_share",
    "components.persistence.largest": "stack.preparation.limits.largest_jump",
    "components.ridge.comparable": "stack.preparation.comparable",
    "components.ridge.mean_curve.": "stack.preparation.mean_curve.",
    "components.ridge.": "stack.components.ridge.",
    "components.gaussian_process.": "stack.components.kalman.",
    "components.forest.": "stack.components.forest.",
    "components.calibration.widening": "stack.calibration.inflation",
    "components.": "stack.",
}
_SUMMARIES = (
    *(f"level {span}" for span in (2, 4, 12, 40, 1000)),
    *(f"slope {span}" for span in (1, 3, 10, 40)),
    *(f"step size {span}" for span in (1, 3, 10)),
    *(
        "step",
        "previous step",
        "own scale",
        "1 / count",
        "wait",
        "gap 1",
        "gap 3",
        "season",
        "seasonal value",
        "covariate",
    ),
)
_SUMMARIES_SINCE_3 = (
    *("season median", "longer season", "simple", "seasonal simple", "seasonal difference"),
    *("pending", "shift", "relative error"),
)
_NEVER = 10**12
# Format 2 took every step and every cycle at face value, and had no trees.
_CONFIG_OF_2 = {
    "summaries.jump_threshold": float("inf"),
    "summaries.most_unit": float("inf"),
    "summaries.cycle_leeway": 1e15,
    "summaries.longest_cycle": 0.0,
    "summaries.least_size_share": 0.0,
    "summaries.effect_ratios": (1.0, 1.0),
    "summaries.warm_up": 0,
    "inputs.reliability": False,
    "modes.forest_channels": 0,
    "modes.long_rows": _NEVER,
}


def migrate_checkpoint(checkpoint: dict[str, Any], description: dict[str, Any]) -> None:
    """In place, to format 4. `description` is the library's part of it."""
    for name, value in {"correlation": None, "dependence": None, "lr": None, "method": "adam"}.items():
        description.setdefault(name, value)
    if description["schema"] is not None:
        description["schema"] = schema_of(description["schema"])
    if {"units.step", "components.time_scales"} & checkpoint["state_dict"].keys():
        _migrate_default_model(checkpoint, description)
    else:  # parts of the outcome model and the smoother, which change nothing until they are fitted
        description["unfitted"] = ("parts.shapes.", "regresses")
    description["arguments"] = without_dropped_arguments(description["arguments"], checkpoint["state_dict"])
    if "hyper_parameters" in checkpoint:
        checkpoint["hyper_parameters"] = without_dropped_arguments(
            checkpoint["hyper_parameters"], checkpoint["state_dict"]
        )


def without_dropped_arguments(arguments: dict[str, Any], weights: Iterable[str]) -> dict[str, Any]:
    """Of the model that has `weights` of these names."""
    dropped = next((_DROPPED[name] for name in weights if name in _DROPPED), ())
    kept = {name: value for name, value in arguments.items() if name not in dropped}
    if "objective" in dropped and isinstance(kept.get("inputs"), dict):
        kept["inputs"] = {name: value for name, value in kept["inputs"].items() if name not in _UNUSED_INPUTS}
    return kept


def config_of(config: dict[str, Any]) -> dict[str, Any]:
    """A saved config lists every argument, and so shows its model whatever the class is called."""
    model = config.get("model")
    if not (isinstance(model, dict) and isinstance(arguments := model.get("init_args"), dict)):
        return config
    for shown_by, weight in zip(
        ({"pairs", "noise", "objective"}, {"landmarks", "withholding"}), _DROPPED, strict=True
    ):
        if shown_by <= arguments.keys():
            return config | {"model": model | {"init_args": without_dropped_arguments(arguments, [weight])}}
    return config


def _migrate_default_model(checkpoint: dict[str, Any], description: dict[str, Any]) -> None:
    robust, heads = (
        description.pop("robust", False),
        description.pop("by_channel", False),
    )  # false since format 2
    config = {"modes.head_channels": 0, "modes.head_values": 0} if heads else {"modes.head_channels": _NEVER}
    config["feedback.rows"] = 0
    description["config"] = config if robust else config | _CONFIG_OF_2
    description["summaries"] = _SUMMARIES + _SUMMARIES_SINCE_3 if robust else _SUMMARIES
    description.setdefault("learnt_before", "")
    # A part that it lacks changes no forecast until it is fitted.
    description["unfitted"] = ("stack.",) if description["format"] == 2 else ("stack.effects.",)
    for key in checkpoint.keys() & _WEIGHTS:
        weights = _renamed(checkpoint[key], _FROM_FORMAT_2) if description["format"] == 2 else checkpoint[key]
        checkpoint[key] = _regrouped(_renamed(weights, _FROM_FORMAT_3), robust)


def _renamed(weights: dict[str, Tensor], prefixes: dict[str, str]) -> dict[str, Tensor]:
    renamed = {}
    for name, tensor in weights.items():
        old = next((prefix for prefix in prefixes if name.startswith(prefix)), None)
        renamed[name if old is None else prefixes[old] + name.removeprefix(old)] = tensor
    return renamed


def _regrouped(weights: dict[str, Tensor], robust: bool) -> dict[str, Tensor]:
    del weights["stack.time_scales"]
    weights.pop("stack.preparation.limits.ceilings", None)  # on the noise, which feedback has replaced
    weights["training_set"] = (weights.get("training_set", torch.tensor(0)) + 1) * weights.pop("fitted")
    blend, comparable = weights.pop("stack.calibration.blend"), weights["stack.preparation.comparable"]
    for name, weight in zip(("networks", "ridge", "kalman", "forest"), blend.T, strict=False):
        weights[f"stack.calibration.weights.{name}"] = weight.clone()
    weights["stack.components.kalman.in_use"] = comparable & (len(blend) <= 21)
    if (
        comparable and not robust
    ):  # It averaged the members' regressions, where the last one now forecasts alone.
        ridge = weights["stack.components.ridge.coefficients"]
        weights["stack.components.ridge.coefficients"] = torch.cat(
            [ridge[..., :-1], ridge.mean(-1, True)], -1
        )
    return weights
