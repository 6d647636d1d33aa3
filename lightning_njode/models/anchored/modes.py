"""Every choice that depends on the table's shape. The rest of the model reads them here, and decides none itself."""

from dataclasses import dataclass

from lightning_njode.core import Schema, SeriesSet, side_by_side
from lightning_njode.features import Settings
from lightning_njode.models.anchored.config import ModeConfig


@dataclass(frozen=True)
class Structure:
    """What the layers depend on, which the schema alone decides."""

    members: int
    head_per_channel: bool
    forest: bool
    kalman_rows: int

    @classmethod
    def of(cls, schema: Schema, members: int, config: ModeConfig) -> "Structure":
        channels, values = len(schema.channels), sum(channel.size or 0 for channel in schema.channels)
        heads = channels >= config.head_channels and values >= config.head_values
        return cls(
            members=min(members, config.head_members) if heads else members,
            head_per_channel=heads,
            forest=not heads and channels <= config.forest_channels,
            kalman_rows=min(config.kalman_values // channels, config.kalman_rows),
        )


@dataclass(frozen=True)
class Modes:
    """What a fit depends on, once the step scale is fitted."""

    by_time: bool  # the split
    comparable: bool  # the series share a unit and a course from their start, as patients in a trial do
    small: bool
    head_per_channel: bool
    warm_start: bool  # the networks get whitened terms, and start at a regression on them
    relative_loss: bool  # errors count in their likely size
    noise_factor: float
    batch_factor: int

    @classmethod
    def of(
        cls,
        data: SeriesSet,
        by_time: bool,
        first_time: bool,
        settings: Settings,
        structure: Structure,
        config: ModeConfig,
    ) -> "Modes":
        rows, heads = int(data.history.lengths.sum()), structure.head_per_channel
        small, comparable = rows <= config.few_rows, not by_time and _are_comparable(data, settings, config)
        return cls(
            by_time=by_time,
            comparable=comparable,
            small=small,
            head_per_channel=heads,
            # Such networks also learn a calendar's shocks, which only a split by time shows to be useless.
            warm_start=first_time and by_time and not small and not heads,
            # The networks would learn a small table's scales by heart. Comparable series are judged in one unit.
            relative_loss=not small and not comparable and not heads,
            noise_factor=min(config.few_series / len(data), config.few_rows / rows, 1) ** 0.5,
            batch_factor=config.head_batches if heads else 1,
        )

    def prior_weights(self, held_out_values: int, config: ModeConfig) -> dict[str, float]:
        if self.head_per_channel:  # whose networks learn from far more pairs than the regression does
            return {"networks": 1.0, "ridge": 0.0}
        networks = config.prior_of_networks * held_out_values / (held_out_values + config.values_for_networks)
        return {"networks": networks, "ridge": 1 - networks}


def _are_comparable(data: SeriesSet, settings: Settings, config: ModeConfig) -> bool:
    if settings.schema.dates and side_by_side(data, config.calendar_horizons * settings.horizon):
        return False
    scale = settings.step_scale
    unlike = (scale.scale_free | (scale.prior_steps < config.alike_steps)).all()
    return not (unlike and data.history.lengths.median() >= config.long_rows)
