"""Opening the checkpoints of earlier formats."""

from typing import Any

from torch import Tensor, nn

# Format 2's prefixes, and what they are now. The first that matches counts.
_RENAMED = {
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
_ADDED = (
    "training_set",
    "step_scale.",
    "components.standardiser.whitening",
    "components.limits.",
    "components.persistence.",
    "late_covariates.",
    "components.cold_start.",
    "components.gaussian_process.",
    "components.forest.",
    "components.calibration.",
)
_BLEND = "components.calibration.blend"
_WEIGHTS = ("state_dict", "current_model_state")  # Lightning's weight averaging stores the second


def migrate_format_2(checkpoint: dict[str, Any], unfitted: dict[str, Tensor]) -> None:
    """Rename its weights. Each part that it lacks is taken `unfitted`, as which it changes no forecast."""
    for key in _WEIGHTS:
        if key in checkpoint:
            renamed = {_renamed(name): tensor for name, tensor in checkpoint[key].items()}
            added = {name: tensor for name, tensor in unfitted.items() if name.startswith(_ADDED)}
            checkpoint[key] = added | renamed
            blend = checkpoint[key][_BLEND]  # in which the trees had no place
            missing = unfitted[_BLEND].shape[1] - blend.shape[1]
            checkpoint[key][_BLEND] = nn.functional.pad(blend, (0, missing))


def _renamed(name: str) -> str:
    old = next((prefix for prefix in _RENAMED if name.startswith(prefix)), None)
    return name if old is None else _RENAMED[old] + name.removeprefix(old)
