"""The features of pairs, from the summaries at their origins."""

import torch
from torch import Tensor

from lightning_njode.features import Ends, Pairs, harmonics, soft_clip
from tests.oracles.running import At, columns_of
from tests.oracles.scan import BASELINE_SPANS, Rows, Scan
from tests.oracles.seasons import side_by_side

AHEAD_LIMIT = 24  # units: a holiday or a dose may be many steps large
JUMP_LIMIT = 8  # units, which a jump's term never exceeds
SIZE_RATIOS = (0.5, 2.0)  # of the usual level, within which a covariate's effect follows the simple forecast


def read_pairs(scan: Scan, at: At, later: Tensor, planned: Tensor) -> Pairs:
    """Without their context and late covariates. `planned` [N, covariates] is at the times `later` [N]."""
    settings, step_scale, levels = scan.settings, scan.settings.step_scale, scan.levels
    begun = ~scan.origin[at].isnan()
    origin, start = scan.origin[at].where(begun, later), scan.start[at].where(begun, later)
    level, unit = levels.last[at], levels.unit(at)
    last, gain = scan.regular.restored(level, at), scan.regular.gain[at]
    size = (last - levels.zero).abs() / step_scale.typical_size
    unshifted, first_gain = scan.regular.level(level, at)
    level_unit = torch.where(step_scale.scale_free, step_scale.step * levels.own_scale(at), first_gain * unit)
    table_step = step_scale.step / level_unit
    recent_times, recent_values = scan.recent(at).tensor_split([1], -1)
    naive = scan.naive.at(at, later, unit)
    pending, recent_shift = (x[at] / (gain * unit) for x in (scan.regular.pending, scan.regular.recent_shift))
    ahead_terms = _seasonal_terms(scan, at, later, unit)
    ahead_terms += _covariate_terms(scan, at, planned, table_step, level + naive.change * unit)
    ahead_terms = [(name, soft_clip(term, AHEAD_LIMIT)) for name, term in ahead_terms]
    volatility = levels.volatility(at)
    volatility += [("relative error", scan.naive.relative_errors(at))]
    ahead_terms += [("simple", soft_clip(naive.change, AHEAD_LIMIT))]
    ahead_terms += [("seasonal simple", soft_clip(x, AHEAD_LIMIT)) for x in naive.seasonal]
    ahead_terms += [("seasonal difference", soft_clip(x, AHEAD_LIMIT)) for x in naive.differences]
    jumps = {"pending": pending, "shift": recent_shift}
    ahead_terms += [(name, JUMP_LIMIT * (x / JUMP_LIMIT).tanh()) for name, x in jumps.items()]
    seasons = settings.schema.seasons

    def narrow(tensor: Tensor) -> Tensor:
        return tensor.float()

    return Pairs(
        last=last,
        unit=gain * unit,
        level=unshifted * ~step_scale.scale_free,
        level_unit=level_unit,
        count=narrow(levels.count[at]),
        pending=narrow(pending),
        recent_shift=narrow(recent_shift),
        naive=narrow(naive.change),
        naive_error=narrow(naive.error),
        new_pattern=narrow(naive.new_pattern),
        non_negative=step_scale.non_negative & (levels.negatives[at] == 0),
        lead=narrow((later - origin) / settings.horizon),
        channel_lead=narrow((later[:, None] - levels.measured_at[at]) / settings.horizon).nan_to_num(1.0),
        past_terms=levels.terms(at, unit).map(narrow),
        ahead_terms=columns_of(ahead_terms).map(narrow),
        volatility=columns_of(volatility).map(narrow),
        sampling=levels.sampling(at, origin).map(narrow),
        recent=narrow((recent_values - level[:, None]) / unit[:, None]),
        recent_ago=narrow((origin[:, None] - recent_times[..., 0]) / settings.horizon).nan_to_num(),
        size=narrow(size.masked_fill(step_scale.scale_free, 1)),
        table_step=narrow(table_step),
        signature=narrow(scan.signature[at]),
        harmonics=Ends(harmonics(seasons, origin), harmonics(seasons, later)).map(narrow),
        ages=Ends(origin - start, later - start),
        times=Ends(origin, later),
        covariates=Ends(scan.planned[at], planned.nan_to_num()).map(narrow),
        actions=narrow(planned[:, :0, None]),
        action_leads=narrow(planned[:, :0]),
        context=narrow(planned[:, :0]),
    )


def _seasonal_terms(scan: Scan, at: At, later: Tensor, unit: Tensor) -> list[tuple[str, Tensor]]:
    readings, last = scan.seasons.at(at, later), scan.levels.last[at]
    seasonal = side_by_side(readings, last)[..., None] - scan.past_seasons[at]
    seasonal = seasonal * (scan.levels.count[at] > 1)[..., None, None]
    names = ["season", "season", "season", "season median"] * len(readings)
    terms = list(zip(names, (seasonal / unit[..., None, None]).unbind(-2), strict=True))
    terms += [("seasonal value", (reading.value - last) / unit) for reading in readings]
    terms += [("longer season", deviation / unit) for deviation in scan.seasons.longer(readings)]
    return terms


def _covariate_terms(
    scan: Scan, at: At, planned: Tensor, table_step: Tensor, simple: Tensor
) -> list[tuple[str, Tensor]]:
    """An effect of the same size in every series, and then one in proportion to the `simple` forecast."""
    changes = (planned[:, None, :, None] - scan.past_covariates[at]).nan_to_num().unbind(-2)
    if not changes:
        return []
    terms = [("covariate", change * table_step[..., None]) for change in changes]
    longest = BASELINE_SPANS.index(max(BASELINE_SPANS))
    zero = scan.levels.zero
    usual = scan.levels.levels[BASELINE_SPANS[longest]][at] - zero
    positive = scan.settings.step_scale.non_negative & (usual > 0)
    ratio = ((simple - zero) / usual).clamp(*SIZE_RATIOS).where(positive, 1)
    return terms + [("covariate", change[..., longest] * ratio) for change in changes]


class PlainScan(Scan):
    """In the place of `lightning_njode.features.scan.Scan`."""

    def __init__(self, settings, rows, memory) -> None:
        assert memory is None
        super().__init__(settings, Rows(**rows))

    def pairs(self, at: At, later: Tensor, planned: Tensor) -> Pairs:
        return read_pairs(self, at, later, planned)

    def steps(self) -> Tensor:
        return self.levels.relative_step.where(self.regular.believed, torch.nan)
