"""The default model's training pairs, which are drawn afresh where a table has more than are kept."""

import pandas as pd
import pytest
import torch
from helpers import quick_fit

from examples.make_sales import make_sales
from lightning_njode.datamodules import TableDataModule
from lightning_njode.datamodules.base.sampler import RandomBatches
from lightning_njode.models import AnchoredEnsemble

SALES = {"id_column": "store", "time_column": "date", "known_columns": "offer", "horizon": "7d"}
FEW_ARE_KEPT = {"pairs.most_pairs": 400, "pairs.few_rows": 0}


def pool_of(table, **options):
    data = TableDataModule(table, **SALES)
    data.setup("fit")
    model = AnchoredEnsemble(members=4, width=4, fast=False, **options).bind(data.schema)
    model.training_examples(data.splits)
    return model._fit.pool


def changes(own, epoch, rank=0):
    own.turn_to(epoch, rank, devices=2)
    return own.examples.pairs.change.flatten().tolist()


def test_each_epoch_and_device_has_pairs_of_its_own():
    own = pool_of(make_sales(stores=3, days=150), tuning=FEW_ARE_KEPT)
    first, later, elsewhere = changes(own, 0), changes(own, 1), changes(own, 1, rank=1)
    assert len(set(first) & set(later)) < len(first) / 2 > len(set(later) & set(elsewhere))
    assert changes(own, 1) == later


def test_a_table_whose_pairs_are_all_kept_is_not_drawn_again():
    own = pool_of(make_sales(stores=2, days=60))
    assert changes(own, 0) == changes(own, 9)


def test_checked_members_get_no_fresh_pair_from_the_test_rows():
    table = make_sales(stores=3, days=150)
    late = table["date"] >= table["date"].max() - pd.Timedelta("9D")
    changed = table.assign(sales=table["sales"].where(~late, 1.2 * table["sales"]))
    both = [pool_of(own, tuning=FEW_ARE_KEPT) for own in (table, changed)]
    for own in both:
        own.turn_to(3, 0, 1)
    ours, theirs = (own.examples.pairs for own in both)
    moved = (ours.change - theirs.change).abs()[:, 0] > 0.05
    assert ours.learns[moved].any(0).tolist() == [False, False, True, True]


def test_effort_multiplies_the_steps():
    table = make_sales(stores=2, days=60)
    assert pool_of(table, effort=3).examples.steps == 3 * pool_of(table).examples.steps
    with pytest.raises(ValueError, match="effort"):
        AnchoredEnsemble(effort=0)


def test_a_resumed_run_goes_on_with_the_same_pairs(tmp_path):
    def run(epochs, **options):
        options |= {"model.width": 4, "model.fast": False, "trainer.limit_test_batches": 0}
        options |= {"trainer.max_epochs": epochs, "trainer.max_steps": -1, "model.tuning": FEW_ARE_KEPT}
        return quick_fit("table/pdnjode", tmp_path, options, TableDataModule(make_sales(3, 150), **SALES))

    whole, resumed = run(3), run(3, ckpt_path=str(run(2).folder / "last.ckpt"))
    ours, theirs = (torch.load(own.folder / "last.ckpt")["state_dict"] for own in (whole, resumed))
    assert ours["stack.components.networks.updates"] > 2
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0)


def test_an_epoch_repeats_no_pair_before_all_are_used():
    drawn = [place for batch in RandomBatches(100, 10, 25, seed=0, rank=0, devices=1) for place in batch]
    assert len(drawn) == 250 and sorted(drawn[:100]) == sorted(drawn[100:200]) == list(range(100))


@pytest.mark.parametrize("few_rows", [0, 10**6])
def test_the_networks_of_a_small_table_get_no_seasonal_differences(few_rows):
    inputs = pool_of(
        make_sales(stores=3, days=150), tuning={"modes.few_rows": few_rows}
    ).examples.pairs.inputs
    # The last two terms, of jumps, are left out.
    terms, features = inputs.terms[:, 0, :-2].any(0), inputs.later.std(0) > 0
    assert terms[:-4].all() and terms[-4:].tolist() == [not few_rows] * 4
    ahead = len(terms) - 11  # those of the past come first
    assert features[ahead - 5 : ahead].tolist() == [True, *[not few_rows] * 4]
