"""The limits, the networks' inputs and the regression, from the fitted buffers."""

from dataclasses import replace

import torch

from lightning_njode.features import soft_clip

LEVELS = 5


def between_levels(pairs):
    levels = pairs.past_terms.values[..., :LEVELS]
    return levels.diff(prepend=torch.zeros_like(levels[..., :1]))


def limited(limits, pairs):
    lasting = limits.lasting_share * pairs.pending / (1 + (pairs.pending / limits.largest_jump) ** 4).sqrt()
    between, past, ahead = (
        between_levels(pairs),
        pairs.past_terms.map(torch.clone),
        pairs.ahead_terms.map(torch.clone),
    )
    past.values[..., :LEVELS] -= (
        between - between.clamp(-limits.between_levels, limits.between_levels)
    ).cumsum(-1)
    ahead.values[..., ahead.positions("pending", "shift")] *= limits.jumps_seen
    positions = pairs.level, pairs.size.asinh(), pairs.table_step.log()
    level, size, step = (
        x.clamp(*bounds.to(x)) for x, bounds in zip(positions, limits.level_ranges, strict=True)
    )
    return replace(
        pairs,
        last=pairs.last + pairs.unit * lasting,
        past_terms=past,
        ahead_terms=ahead,
        level=level,
        size=size.sinh(),
        table_step=step.exp(),
        context=pairs.context.clamp(*limits.context_range),
    )


def novelty_and_widening(limits, pairs):
    widest = (between_levels(pairs).abs() / limits.between_levels * limits.settled).amax(-1)
    sizes = torch.stack([pairs.pending, pairs.recent_shift], -1)
    unknown = ((sizes.abs() - limits.jumps_seen * limits.largest_jump[:, None]) / 4).clamp(0, 1).sum(-1)
    return (widest.log() - 0.2).clamp(min=0), 1 + unknown


def level_term(pairs):
    return soft_clip(pairs.level * pairs.table_step, 8).float()


def network_inputs(standardiser, pairs, dates):
    """The features, the terms, the base, the usual errors, the recent values and the gaps, of limited `pairs`."""
    lead = pairs.lead.clamp(max=1)[:, None]
    parts = [
        *(soft_clip(pairs.level, 2), (pairs.size + 0.05).log(), pairs.table_step.log()),
        *(pairs.past_terms.values.asinh(), pairs.volatility.values, pairs.sampling.values),
        *(pairs.signature, pairs.harmonics.origin, pairs.context),
        *(pairs.ahead_terms.values.asinh(), pairs.harmonics.later, soft_clip(pairs.covariates.later, 3)),
        *(lead, lead.sqrt(), (-6 * lead).exp(), pairs.naive_error.clamp(max=20).log(), pairs.new_pattern),
        *(
            pairs.ages.stacked() * standardiser.timed,
            pairs.times.stacked() * standardiser.timed * (not dates),
        ),
    ]
    centre, scale, lowest, highest = standardiser.feature_ranges
    features = (torch.cat([x.flatten(1).double() for x in parts], 1).clamp(lowest, highest) - centre) / scale
    terms = torch.cat([level_term(pairs)[..., None], pairs.past_terms.values, pairs.ahead_terms.values], -1)
    usual = standardiser.growth[0] * pairs.channel_lead.clamp(0.005, 1) ** standardiser.growth[1]
    times = torch.cat([-pairs.recent_ago[:, -standardiser.rows :], pairs.lead[:, None]], 1)
    recent, gaps = (
        soft_clip(pairs.recent[:, -standardiser.rows :], 3),
        times.diff(prepend=times[:, :1]).clamp(0, 1),
    )
    return (
        features.float(),
        terms / standardiser.term_scales,
        pairs.ahead_terms.one("simple") / usual,
        usual,
        recent,
        gaps,
    )


def regression(ridge, preparation, pairs, channel, members):
    """The change [N] of limited `pairs`."""
    step, size, curve = (
        pairs.table_step[:, channel, None],
        pairs.size[:, channel, None],
        preparation.mean_curve,
    )
    others, (age_knots, time_knots) = ridge.neighbours[channel], curve.knots[:, ::2]
    age = curve.ramps(pairs.ages.origin, age_knots)
    ageing = curve.ramps(pairs.ages.later, age_knots) - age
    passed = curve.ramps(pairs.times.later, time_knots) - curve.ramps(pairs.times.origin, time_knots)
    now, later, earlier = (
        curve(x)[:, channel] for x in (pairs.ages.origin, pairs.ages.later, pairs.ages.origin / 2)
    )
    off = pairs.level[:, channel] - now
    against = torch.stack([later - now, off, (later - now) * soft_clip(off, 1), earlier - now], 1)
    shared = pairs.past_terms.named("level 2", "level 4", "level 40", "level 1000")[:, others].flatten(1)
    columns = [
        *(pairs.past_terms.values[:, channel], pairs.ahead_terms.values[:, channel], torch.ones_like(size)),
        *(pairs.harmonics.later - pairs.harmonics.origin, pairs.harmonics.later, soft_clip(shared, 3)),
        *((size * step).clamp(max=20), step.clamp(max=5), pairs.volatility.values[:, channel]),
        *(
            pairs.context,
            pairs.context * step.clamp(max=10),
            level_term(pairs)[:, channel, None],
            (size + 0.05).log(),
        ),
        *(soft_clip(pairs.level[:, others], 3), ageing, ageing * step.clamp(max=10)),
        *(soft_clip(against / pairs.level_unit[:, channel, None], 8), age, passed * (not preparation.dates)),
    ]
    lead = pairs.channel_lead[:, channel].clamp(max=2)
    short = (pairs.sampling.one("1 / count")[:, channel].clamp(max=1) - 0.3) * preparation.comparable
    shapes = torch.stack([torch.ones_like(lead), 2 * lead - 1, (-6 * lead).exp() - 0.2, short], -1)
    design = (torch.cat([x.float() for x in columns], 1) * ridge.scales[channel])[:, :, None] * shapes[
        :, None
    ]
    return design.flatten(1) @ ridge.coefficients[channel][:, members].mean(1)
