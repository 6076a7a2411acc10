"""Killed runs, full disks and read-only folders."""

import errno
import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import COMMAND, ROOT, datasets, relative

import phono3py_pcp as pcp
from phono3py_pcp import progress
from phono3py_pcp.formats import files
from phono3py_pcp.formats.checkpoint import Checkpoint
from phono3py_pcp.scattering import mesh

RUN = "phono3py.yaml --mesh 6 6 5 --br --ts 300 --pcp-rank 18 --fc4 factors4.hdf5"
KAPPA = "kappa-m665.hdf5"
# The command, storing every result at once, and killing itself at the n-th call of a function.
DOOMED = """
import os, signal, sys
from phono3py_pcp.bridge.report import Report
from phono3py_pcp.cli.main import main
from phono3py_pcp.formats import checkpoint

checkpoint._SECONDS_BETWEEN_PARTS = checkpoint._SECONDS_PER_SECOND_RUN = 0
owner, name, marker, calls = eval(sys.argv[1])
original = getattr(owner, name)

def counted(*args, **options):
    global calls
    calls -= marker in repr(args)
    if not calls:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*args, **options)

setattr(owner, name, counted)
main(sys.argv[2:])
"""


def kill_at(place, line=RUN):
    done = subprocess.run([sys.executable, "-c", DOOMED, place, *line.split()], capture_output=True)
    assert done.returncode == -signal.SIGKILL, done.stderr


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.mark.parametrize(
    "place",
    [
        "checkpoint.Checkpoint, 'add', 'Three-phonon', 9",
        "checkpoint.Checkpoint, 'add', 'Four-phonon', 20",
        "checkpoint.Checkpoint, 'add', 'Self-check', 5",
        "os, 'fsync', '', 12",
        "Report, 'write', 'kappa', 1",
    ],
    ids=["three phonons", "four phonons", "check", "writing a checkpoint", "writing kappa"],
)
def test_a_killed_run_spoils_nothing_and_continues(folder, command, place):
    command(RUN)
    expected, before = datasets(KAPPA), contents(folder)
    kill_at(place)
    assert contents(folder) == before
    assert all(datasets(part) for part in folder.glob("pcp-checkpoint-*/*.hdf5"))
    Path(KAPPA).unlink()
    assert "Continuing from" in command(RUN).out
    found = datasets(KAPPA)
    assert max(relative(found[name], expected[name]) for name in ("kappa", "gamma")) < 1e-6
    assert not list(folder.glob("pcp-checkpoint-*"))


def test_a_run_on_all_phonons_continues_where_the_mesh_counts_as_dense(
    folder, command, monkeypatch
):
    line = f"{RUN} --pcp-samples3 1000"
    kill_at("checkpoint.Checkpoint, 'add', 'Four-phonon', 20", line)
    monkeypatch.setattr(mesh, "_DENSE_MESH", 0)
    assert "Continuing from" in command(line).out


def test_a_run_killed_while_storing_factors_keeps_the_old_ones(folder):
    before = contents(folder)
    kill_at("os, 'fsync', '', 1", "compress phono3py.yaml --pcp-rank 2")
    assert contents(folder) == before


def test_changed_input_never_takes_up_a_checkpoint(folder, command):
    kill_at("checkpoint.Checkpoint, 'add', 'Four-phonon', 20")
    changes = [
        "--ts 301",
        "--pcp-seed 0 --pcp-sigma4 0.3",
        "--sigma 0.2",
        "--nomeshsym",
        "--nu",
        "--freq-scale 1.01",
        "--cutoff-freq 1",
    ]
    for change in changes:
        assert "Continuing" not in command(f"{RUN} --pcp-samples 32 {change}").out
    assert "Continuing" not in command(f"{RUN} --ts 301").out
    assert "Continuing" in command(RUN).out


def test_a_checkpoint_of_format_version_1_still_opens_and_a_damaged_part_is_skipped(tmp_path):
    checkpoint = Checkpoint(tmp_path, "0123456789abcdef" * 4)
    checkpoint.folder.mkdir()
    shutil.copy(ROOT / "tests" / "stored" / "checkpoint-version-1.hdf5", checkpoint.folder)
    (checkpoint.folder / "torn.hdf5").write_bytes(b"\x89HDF")
    with pytest.warns(pcp.PCPWarning, match="computed again"):
        found = checkpoint.read()
    assert np.array_equal(
        found["Three-phonon rates (7, (0, 1))"], np.arange(6.0).reshape(3, 1, 1, 2)
    )


@pytest.mark.parametrize(
    ("line", "limit"), [(RUN, 20_000), ("compress phono3py.yaml --pcp-rank 2", 3000)]
)
def test_a_disk_that_fills_up_spoils_nothing(folder, command, line, limit):
    command(RUN)
    before = contents(folder)

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    done = subprocess.run(
        [*COMMAND, *line.split()], capture_output=True, text=True, preexec_fn=limit_files
    )
    assert done.returncode == 1
    assert "Cannot write" in done.stderr
    assert "Traceback" not in done.stderr
    assert contents(folder) == before


def test_a_read_only_folder_is_refused_before_any_work(folder, command, monkeypatch):
    def refuse(**_):  # permissions do not bind root, who runs the tests in containers
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    monkeypatch.setattr(files.tempfile, "TemporaryFile", refuse)
    outcome = command(RUN, fails=True)
    assert "Cannot write kappa-m665.hdf5: Read-only file system" in outcome.err
    assert "Force constants" not in outcome.out


@pytest.mark.parametrize("unnamed", [True, False])
def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch, unnamed):
    if not unnamed:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    files.write_text("file", "old")
    with pytest.raises(ZeroDivisionError), files.write_whole("file") as draft:
        draft.write(b"new")
        draft.write(1 / 0)
    assert contents(tmp_path) == {"file": b"old"}


def test_progress_in_a_log_is_plain_lines_with_an_estimate(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    with progress.Progress("Rates", 4, shown=True) as counter:
        counter.advance()
    assert capsys.readouterr().err == "Rates: 1 of 4, about 00:00 left\n"
