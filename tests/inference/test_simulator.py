import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import make_model

from lightning_njode import InputError, Schema
from lightning_njode.simulator import DosingEnv


def episode(env, seed, action=(0.5, 0.5)):
    env.reset(seed=seed)
    return [env.step(np.array(action, np.float32)) for _ in range(env.steps)]


@pytest.mark.parametrize("name", ["nesde", "pdnjode", "gru_ode_bayes", "nsde_augmented"])
def test_gymnasium_accepts_it(name):
    env = DosingEnv(make_model(name), band=(-0.3, 0.3), max_action=2.0, interval=0.2)
    check_env(env, skip_render_check=True)
    assert env.reset(seed=0, options={"start": {"x0": 0.7}})[0][0] == 0.7


def test_episodes_follow_the_seed_the_action_and_the_band():
    env = DosingEnv(
        make_model("nesde"), band=(-0.3, 0.3), max_action=[2, 1], interval=0.2, steps=20, context={"c0": 1}
    )
    runs = episode(env, 1), episode(env, 1), episode(env, 2), episode(env, 1, (1, 1))
    first, repeat, reseeded, dosed = ([step[0][0] for step in run] for run in runs)
    assert first == repeat != reseeded and dosed != first
    rewards = [step[1] for step in runs[0]]
    assert rewards == pytest.approx([1 if abs(x) <= 0.3 else 0.3 - abs(x) for x in first]) and min(
        rewards
    ) < 0 < max(rewards)
    assert [step[3] for step in runs[0]] == [False] * 19 + [True]


def test_a_model_without_a_control_is_refused():
    with pytest.raises(InputError, match="no control or dose"):
        DosingEnv(make_model("nesde", Schema.plain(1)), band=(0, 1), max_action=1)
