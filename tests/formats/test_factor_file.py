"""Stored factors: their format, and when they are reused."""

import errno
import fcntl
from pathlib import Path

import crystals
import h5py
import numpy as np
import pytest
from helpers import ROOT, conductivity, datasets, relative

import phono3py_pcp as pcp

COMPRESS = "compress phono3py.yaml --pcp-rank 18"


def test_saving_and_loading_keeps_everything(factors3):
    factors3.save("factors.hdf5")
    loaded = pcp.load("factors.hdf5")
    for name in "settings", "history", "radius", "digest", "num_nonzero":
        assert getattr(loaded, name) == getattr(factors3, name)
    for name in "atoms", "cells", "weights", "modes":
        assert np.array_equal(getattr(loaded.model, name), getattr(factors3.model, name))
    assert loaded.model.crystal.difference_from(factors3.model.crystal) is None


def test_a_file_of_format_version_1_still_gives_its_kappa(ph3):
    """The stored file holds factors of `ph3` that are exact to 0.1 %. It is never rewritten."""
    expected = conductivity(ph3, [4, 4, 3]).kappa
    factors = pcp.load(ROOT / "tests" / "stored" / "factors-version-1.hdf5")
    assert factors.were_fitted_to(pcp.compress(ph3, rank="full"))
    assert (
        relative(conductivity(pcp.attach(ph3, factors, tolerance=None), [4, 4, 3]).kappa, expected)
        < 1e-3
    )


def test_a_block_file_of_format_version_1_still_gives_its_tensor(ph3):
    stored = pcp.compress(ph3, ROOT / "tests" / "stored" / "blocks-version-1.hdf5", rank="full")
    assert stored.distance_from(pcp.compress(ph3, rank="full")) < 1e-12


def test_matching_factors_are_reused(folder, command):
    before = Path("pcp-fc3.hdf5").read_bytes()
    assert "Reusing the factors" in command(COMPRESS).out
    assert Path("pcp-fc3.hdf5").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("--pcp-rank 3", "rank was 18, is now 3"),
        ("--pcp-rank 3 --pcp-metric frobenius", "metric was thermal, is now frobenius"),
        ("--pcp-rank 3 --pcp-no-asr --pcp-seed 2", "sum_rule was True, is now False; seed was 0"),
        ("--pcp-rank 3 --mass 30 30", "the phonons (fc2, masses or Born charges) have changed"),
    ],
)
def test_other_settings_refit_and_say_why(folder, command, arguments, reason):
    assert reason in command(f"compress phono3py.yaml {arguments}").out
    assert pcp.load("pcp-fc3.hdf5").rank == 3


def test_a_changed_fc3_or_crystal_refits(folder, command):
    with h5py.File("fc3.hdf5", "r+") as file:
        file["fc3"][...] *= 1.01
    assert 'Refitting "pcp-fc3.hdf5": fc3 has changed.' in command(COMPRESS).out
    crystals.write_folder(crystals.build("cubic"), folder)
    assert "for another crystal" in command("compress phono3py.yaml --pcp-rank 2").out


def test_factors_of_another_crystal_are_refused(folder, command):
    crystals.write_folder(crystals.build("cubic"), folder)
    outcome = command("phono3py.yaml --mesh 3 3 3 --br --pcp-fc3 pcp-fc3.hdf5", fails=True)
    assert "pcp-fc3.hdf5 holds fc3 of another crystal" in outcome.err


def test_a_newer_format_is_neither_read_nor_replaced(folder, command):
    with h5py.File("pcp-fc3.hdf5", "r+") as file:
        file.attrs["format_version"] = 2
    before = Path("pcp-fc3.hdf5").read_bytes()
    assert "format version 2, which is newer" in command(COMPRESS, fails=True).err
    assert Path("pcp-fc3.hdf5").read_bytes() == before


def test_an_unreadable_file_is_kept_aside(folder, command):
    Path("pcp-fc3.hdf5").write_text("notes")
    assert "Refitting" in command("compress phono3py.yaml --pcp-rank 2").out
    assert Path("pcp-fc3.unreadable.hdf5").read_text() == "notes"


def test_factors_with_nan_are_refused(folder):
    with h5py.File("pcp-fc3.hdf5", "r+") as file:
        file["model/weights"][0] = np.nan
    with pytest.raises(pcp.PCPError, match="NaN"):
        pcp.load("pcp-fc3.hdf5")


def test_stored_factors_need_no_fc3_but_are_checked_by_it(folder, command):
    line = "phono3py.yaml --mesh 4 4 4 --br --ts 300 --pcp-fc3 pcp-fc3.hdf5"
    assert "modes recomputed" in command(line).out
    Path("fc3.hdf5").unlink()
    assert "NOT CHECKED: the factors of fc3 come without" in command(line).out
    assert np.isnan(datasets("kappa-m444.hdf5")["pcp/kappa_error"]).all()


def test_fc4_is_fitted_stored_and_reused(folder, command):
    options = "--fc4 fc4.hdf5 --pcp-rank4 6 --pcp-cutoff 3"
    command(f"compress phono3py.yaml {options} --json figures.json")
    assert (pcp.load("pcp-fc4.hdf5").order, pcp.load("pcp-fc3.hdf5").rank) == (4, 18)
    assert '"compression_factor"' in Path("figures.json").read_text()
    outcome = command(f"phono3py.yaml --mesh 3 3 3 --br --ts 300 {options} --pcp-samples 64")
    assert 'Reusing the factors in "pcp-fc4.hdf5"' in outcome.out
    assert "without four-phonon scattering" in outcome.out
    assert datasets("kappa-m333.hdf5")["pcp/rank4"] == 6


def test_factors_that_another_process_has_locked_are_reused(folder, command):
    with open("pcp-fc3.hdf5", "rb") as file, open("fc3.hdf5", "rb") as tensor:
        for own in file, tensor:
            fcntl.flock(own, fcntl.LOCK_EX)
        assert "Reusing the factors" in command(COMPRESS).out
    assert not list(folder.glob("*unreadable*"))


def test_factors_that_the_system_will_not_give_are_left_as_they_are(folder, command, monkeypatch):
    class Failing(h5py.File):
        def __init__(self, name, *args, **options):
            if "pcp-fc3" in str(name):
                raise OSError(errno.ESTALE, "Stale file handle")
            super().__init__(name, *args, **options)

    monkeypatch.setattr(h5py, "File", Failing)
    assert "cannot be read (Stale file handle)" in command(COMPRESS, fails=True).err
    assert not list(folder.glob("*unreadable*"))


def test_slightly_changed_phonons_refit(folder, command):
    with h5py.File("fc2.hdf5", "r+") as file:
        file["force_constants"][...] *= 1.001
    assert "the phonons (fc2" in command("compress phono3py.yaml --pcp-rank 2").out
