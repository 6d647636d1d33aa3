"""Compiling in a second process."""

import os
import subprocess
import sys

import numba
import pytest

from lightning_njode.kernels.helper import Helper

SCRIPT = """
import sys
from lightning_njode.kernels.__main__ import KERNELS
from lightning_njode.kernels import helper

helper._JUDGE_EVERY = 600  # so that other tests' load does not make it give up
if sys.argv[1] == "helped":
    helper.helper.start()
KERNELS[0][0].compile()
print(sum(KERNELS[0][0].alone.stats.cache_hits.values()))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "hits"), [("helped", "1"), ("alone", "0")])
def test_what_the_helper_compiles_comes_from_the_cache(tmp_path, mode, hits):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", SCRIPT, mode], env=env, text=True).strip() == hits


@pytest.mark.parametrize("fault", ["ends at once", "is missing"])
def test_nothing_waits_for_a_helper_that_fails(monkeypatch, tmp_path, fault):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    if fault == "is missing":
        monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    else:
        monkeypatch.setenv("PYTHONHASHSEED", "no number")
    helper = Helper()
    helper.start()
    assert not helper.wait_for("_run_tasks")
    helper.stop()


def test_a_helper_that_gets_no_time_is_given_up(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 2)
    helper = Helper()
    helper.start()
    helper._process.suspend()
    assert not helper.wait_for("_run_tasks")
    helper._reader.join(30)
    assert not helper._process.is_running()
