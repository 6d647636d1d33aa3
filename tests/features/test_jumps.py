"""The summaries that bound one value's and one cycle's influence, against direct calculations.

Most run the oracle, to which `tests/kernels/test_summaries.py` holds the kernel.
"""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from lightning_njode.core import DAY, Batch, Season
from lightning_njode.features import Summaries
from tests.kernels.test_summaries import model_for
from tests.oracles.cycles import Cycles
from tests.oracles.jumps import Jumps
from tests.oracles.running import Running

NOISE = np.random.default_rng(0).normal(size=300)
ROW = np.arange(300)


def jumps_in(values, seasons=()):
    """The believed rows, and the series without its jumps."""
    x = torch.tensor(values)[None, :, None]
    times, prior = torch.arange(len(values)).double()[None], torch.full((1, len(values) + 1, 1), 2.0)
    jumps = Jumps(Running(None), seasons, times, x, x == x, prior, torch.ones_like(x))
    return jumps.believed.flatten().numpy(), (x - jumps.total[:, 1:]).flatten().numpy()


def test_noise_and_a_trend_have_no_jumps():
    believed, regular = jumps_in(NOISE + ROW**2 / 50)
    assert believed.all()
    np.testing.assert_array_equal(regular, NOISE + ROW**2 / 50)


@pytest.mark.parametrize("size", [30, -1e9])
def test_a_spike_is_forgotten(size):
    believed, regular = jumps_in(NOISE + size * (ROW == 100))
    assert np.flatnonzero(~believed).tolist() == [100]
    np.testing.assert_allclose(regular[believed], NOISE[believed], atol=1e-6)


def test_a_shift_is_believed_from_its_second_value_and_taken_out():
    believed, regular = jumps_in(NOISE + 500 * (ROW >= 100))
    assert np.flatnonzero(~believed).tolist() == [100]
    np.testing.assert_allclose(regular[101:], NOISE[101:] + NOISE[99] - NOISE[100], atol=1e-9)


@pytest.mark.parametrize(
    "episode", [80 * (ROW < 110), 80 * np.exp(-abs(ROW - 100) / 4), 80 * (ROW == 100) + 50 * (ROW == 101)]
)
def test_an_episode_leaves_no_trace_however_it_ends(episode):
    believed, regular = jumps_in(NOISE + episode * (ROW >= 100))
    assert believed[102:].all() and abs(regular).max() < 25
    np.testing.assert_allclose(regular[160:], NOISE[160:], atol=1e-4)


def test_the_leap_out_of_a_dip_is_no_shift():
    """The series slides into the dip in steps too small to be jumps."""
    values = np.sin(2.5 * ROW) * (abs(ROW - 101) > 2) - 6 * np.clip(ROW - 99, 0, 3) * (ROW < 103)
    believed, regular = jumps_in(values)
    assert np.flatnonzero(~believed).tolist() == [103]
    np.testing.assert_allclose(regular[110:], values[110:], atol=1e-9)


def test_a_shift_that_is_little_larger_than_the_season_leaves_the_season_whole():
    values = NOISE / 100 + np.sin(2 * np.pi * ROW / 12) + 3 * (ROW >= 99)
    believed, regular = jumps_in(values)
    assert not believed[99]
    np.testing.assert_allclose(np.diff(regular[111:]), np.diff(values[111:]), atol=1e-9)


def test_a_leap_that_comes_every_cycle_is_believed_from_the_second():
    values = NOISE + 40 * (ROW % 50 == 30)
    assert np.flatnonzero(~jumps_in(values, (Season(50.0, 50),))[0]).tolist() == [30]
    assert (~jumps_in(values)[0]).sum() == 6


def test_the_largest_of_a_window_are_numpys_also_when_carried():
    values, given = torch.tensor(abs(NOISE)).view(2, 50, 3), torch.tensor(NOISE[::-1] > -0.5).view(2, 50, 3)
    first = Running(None)
    first.largest("x", values[:, :20], given[:, :20], 8, 3)
    largest = Running(first.kept).largest("x", values[:, 20:], given[:, 20:], 8, 3)
    for series, slot, channel in np.ndindex(2, 31, 3):
        window = values[series, : 20 + slot, channel][given[series, : 20 + slot, channel]][-8:]
        assert largest[series, slot, channel].tolist() == sorted(window.tolist())[::-1][:3]


@pytest.mark.parametrize("cut", [1, 37, 80])
def test_cycles_hold_each_visits_mean_also_when_carried(cut):
    times, values = np.sort(np.random.default_rng(1).uniform(0, 12, 120)), NOISE[:120]
    running, season = Running(None), Season(1.0, 4)
    for rows in (slice(cut), slice(cut, None)):
        x, running = torch.tensor(values[rows])[None, :, None], Running(running.kept)
        cycles = Cycles(running, "x", season, 5, torch.tensor(times[rows])[None], x, x == x)
    quarter = np.round(4 * times)
    for phase in range(4):
        expected = [values[quarter == visit].mean() for visit in np.unique(quarter[quarter % 4 == phase])]
        assert_close(cycles.means[cycles.bins.keys == phase][-1], torch.tensor(expected[::-1][:5]))


def test_two_days_near_zero_leave_no_offset():
    """The second is larger than the first by half, which the gain of the closure turns into a peak."""
    values = 20 + 2 * np.sin(2.5 * ROW[:120])
    values[60:62] = 0.5, 0.78
    values[62:] -= 7
    x = torch.tensor(values)[None, :, None].expand(-1, -1, 3)
    batch = Batch(DAY * torch.arange(120.0).double()[None], x, x == x)
    settings = model_for((), False)._settings
    last = batch.times[:, -1:]
    pairs = Summaries(settings, batch).pairs(last + DAY, last, last > 0)
    mean = pairs.last + pairs.unit * pairs.past_terms.one("level 1000")
    assert 20 + 10 * mean[0, 0].item() == pytest.approx(values.mean(), abs=1.5)
