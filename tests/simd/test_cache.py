"""The cache of compiled kernels, on a copy of the package with one small kernel added."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

KERNEL = """
from phono3py_pcp.helper import number
from phono3py_pcp.simd.vectors import kernel

@kernel
def answer():
    return number()
"""
HELPER = (
    "from phono3py_pcp.simd.vectors import inline\n\n@inline\ndef number():\n    return {value}\n"
)
SCRIPT = "from phono3py_pcp.probe import answer; print(answer(), len(answer.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(ROOT / "phono3py_pcp", tmp_path / "phono3py_pcp", ignore=ignored)
    (copy / "probe.py").write_text(KERNEL)
    return copy


def run(package, value, **environment):
    (package / "helper.py").write_text(HELPER.format(value=value))
    own = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    words = [sys.executable, "-B", "-c", SCRIPT]
    return subprocess.run(words, capture_output=True, text=True, env=own | environment)


def test_a_kernel_is_kept_until_a_helper_in_another_file_changes(package):
    assert [run(package, value).stdout for value in (1, 1, 2)] == ["1 0\n", "1 1\n", "2 0\n"]
    (index,) = package.rglob("probe*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert run(package, 2).stdout == "2 0\n"


def test_without_a_folder_to_write_in_kernels_still_run(package, tmp_path):
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").write_text("permissions do not bind root, but this file does")
    blocked = str(package / "__pycache__")
    done = run(package, 1, HOME=blocked, XDG_CACHE_HOME=blocked, MPLCONFIGDIR=str(tmp_path))
    assert done.stdout == "1 0\n", done.stderr
    assert "Set NUMBA_CACHE_DIR" in done.stderr
