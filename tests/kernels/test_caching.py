import logging
import runpy
import sys
import types

import numba

from lightning_njode.kernels.caching import announce, cached, sources_checksum


def test_compiling_is_announced_and_loading_from_the_cache_is_not(tmp_path, caplog, monkeypatch):
    path = tmp_path / "doubling.py"
    path.write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.setitem(sys.modules, "doubling", types.ModuleType("doubling"))
    double = runpy.run_path(str(path), run_name="doubling")["double"]
    with caplog.at_level(logging.WARNING, "lightning_njode.kernels"):
        for _ in range(2):
            announce.cache_clear()
            assert cached(double, "double", numba.int64(numba.int64))(4) == 8
            assert caplog.text.count("Compiling") == 1


def test_an_edit_to_a_kernels_folder_outdates_that_kernel_alone(tmp_path):
    entries = [tmp_path / name / "launch.py" for name in ("edited", "other")]
    for entry in entries:
        entry.parent.mkdir()
    before = [sources_checksum(entry) for entry in entries]
    entries[0].with_name("step.py").write_text("STEP = 2\n")
    assert [sources_checksum(entry) == old for entry, old in zip(entries, before, strict=True)] == [
        False,
        True,
    ]
