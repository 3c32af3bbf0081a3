"""The cache of compiled kernels, across processes."""

import os
import subprocess
import sys

SCRIPT = """
import logging, sys
from kfbench.maths import jit

def times(factor):
    def scale(x):
        return factor * x
    return scale

logging.basicConfig(level=logging.INFO)
print(*(jit.call(times(int(factor)), 1) for factor in sys.argv[1:]))
"""


def run(tmp_path, cache, *factors):
    if not (script := tmp_path / "script.py").exists():
        script.write_text(SCRIPT)
    environment = os.environ | {"KFBENCH_CACHE": str(cache)}
    done = subprocess.run(
        [sys.executable, script, *factors], env=environment, capture_output=True, text=True
    )
    return done.stdout.split(), "Compiling" in done.stderr


def test_variants_compiled_by_different_processes_stay_apart(tmp_path):
    """They have one name and one signature, as the drivers of two filters do."""
    assert run(tmp_path, tmp_path / "cache", "2") == (["2"], True)
    assert run(tmp_path, tmp_path / "cache", "3") == (["3"], True)
    assert run(tmp_path, tmp_path / "cache", "2", "3") == (["2", "3"], False)
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(b"damaged")
    assert run(tmp_path, tmp_path / "cache", "2") == (["2"], True)


def test_a_cache_that_cannot_be_written_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path, tmp_path / "file", "2") == (["2"], True)
