"""The compiled limits, standardiser and ridge regression, against their oracles in torch."""

from functools import partial

import pytest
import torch

from tests.kernels.test_summaries import SEASONS, model_for, queries, troubled
from tests.oracles import preparation as oracle

assert_close = partial(torch.testing.assert_close, rtol=1e-4, atol=1e-4, equal_nan=True)


@pytest.fixture(
    params=[("none", False, True, True), ("two", True, False, False), ("short", True, True, False)], ids=str
)
def fitted(request):
    """On a part of the pairs that it returns, so that others lie beyond the limits."""
    seasons, covariates, comparable, recurrent = request.param
    torch.manual_seed(0)
    model, batch = model_for(SEASONS[seasons], covariates, recurrent=recurrent), troubled(4, covariates)
    pairs, own, ridge = (
        model._summarise(batch).pairs(*queries(batch, 0)),
        model.stack.preparation,
        model.components["ridge"],
    )
    seen = pairs[(pairs.ages.origin < pairs.ages.origin.median()) & (pairs.size.amax(1) < 3)]
    own.limits.fit(seen)
    own.limits.settled[:, :3], own.limits.jumps_seen[:] = True, torch.eye(3, 2)
    own.limits.lasting_share.uniform_()
    own.comparable.fill_(comparable)
    own.standardiser.timed.fill_(comparable)
    prepared = own(seen, raw=True)
    own.standardiser.fit(prepared.raw_features, prepared.inputs)
    own.standardiser.fit_growth(seen, seen.naive * seen.channel_lead, seen.count > 0)
    own.mean_curve.fit(seen, seen.naive, seen.count > 0, seen.lead >= 0, len(seen))
    ridge.neighbours[:], ridge.scales[:] = torch.tensor([[2, 1], [0, 2], [1, 0]]), ridge._priors(comparable)
    ridge.coefficients.normal_(std=0.1)
    return model, pairs, own(pairs)


def tensors_in(group):
    group.map((found := []).append)
    return found


def test_the_kernel_limits_the_same(fitted):
    model, pairs, found = fitted
    limits = model.stack.preparation.limits
    assert found.novelty.any() and found.lasting_jump.any()
    assert_close(tensors_in(found.pairs), tensors_in(oracle.limited(limits, pairs)))
    assert_close((found.novelty, found.widening), oracle.novelty_and_widening(limits, pairs))


def test_the_kernel_standardises_the_same(fitted):
    model, _, (pairs, own, *_) = fitted
    features, terms = (
        torch.cat([own.level, own.origin, own.later], 1),
        torch.cat([own.level_term, own.terms], -1),
    )
    expected = oracle.network_inputs(model.stack.preparation.standardiser, pairs, model.schema.dates)
    assert_close((features, terms, own.base, own.usual_errors, own.recent, own.gaps), expected)


def test_the_kernel_regresses_the_same(fitted):
    model, _, prepared = fitted
    ridge, preparation = model.components["ridge"], model.stack.preparation
    found = ridge.predict(model.stack.inputs(prepared, model._settings, [0, 2])).change
    assert_close(
        list(found.T), [oracle.regression(ridge, preparation, prepared.pairs, i, [0, 2]) for i in range(3)]
    )
