"""Wrong force constants end in a message that names the file and the cause."""

import lzma
import re
import warnings
from pathlib import Path

import crystals
import h5py
import numpy as np
import pytest
import writers
from phonopy.structure.atoms import PhonopyAtoms

import phono3py_pcp as pcp
from phono3py_pcp import limits


@pytest.fixture(scope="module")
def cubic():
    ph3 = crystals.build("cubic")
    blocks = crystals.lattice_blocks(ph3, 3)
    return ph3, blocks, writers.shengbte(ph3.primitive.cell, blocks)


def refused(ph3, content, message, **options):
    Path("input").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(pcp.PCPError, match=f"^input: .*{message}"):
        pcp.compress(ph3, "input", rank="full", **options)


def with_count(content, change):
    count, rest = content.split("\n", 1)
    return f"{int(count) + change}\n{rest}"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: "", "empty"),
        (lambda s: " \n\n", "empty"),
        (lambda s: s[: len(s) // 2].rpartition("\n")[0], "cut off"),
        (lambda s: s[:30], "cut off"),
        (lambda s: s[:-7], "cut off within its last value"),
        (lambda s: lzma.compress(s.encode())[:-40], "cut off or damaged"),
        (lambda s: with_count(s, 1), "the count is wrong"),
        (lambda s: with_count(s, -1), "but more follow"),
        (lambda s: with_count(s, 10**9), "from 1 to 20000000"),
        (lambda s: re.sub(r"\n1 2 3 \S+", "\n1 2 3 NaN", s, count=1), "block 1 holds NaN"),
        (lambda s: re.sub(r"\n1 2 3 \S+", "\n1 2 3 *****", s, count=1), r"line 12 holds '\*+'"),
        (lambda s: re.sub(r"\n1 2 3 \S+", "\n1 2 3 0,5", s, count=1), "line 12 holds '0,5'"),
        (
            lambda s: s.replace("\n1 2 3 ", "\n1 2 2 ", 1),
            "each of the 27 Cartesian components once",
        ),
        (
            lambda s: s.replace("\n1 1 1\n", "\n1 3 1\n", 1),
            "atom that the 2-atom cell does not have",
        ),
        (lambda s: s.replace("2.7000000000e+00", "2.9000000000e+00", 1), "no lattice vector"),
        (lambda s: "Dear colleague,\nhere are the files.\n", "not force constants of a known kind"),
        (lambda s: "16 16\n1 1\n0.1 0.2 0.3\n", "not force constants of a known kind"),
        (lambda s: bytes(range(256)) * 20, "not force constants of a known kind"),
    ],
)
def test_damaged_text(cubic, damage, message):
    refused(cubic[0], damage(cubic[2]), message)


def test_wrong_order(cubic):
    refused(cubic[0], cubic[2], "of order 3, not of order 4", order=4)
    refused(cubic[0], writers.alamode(cubic[0].primitive, [cubic[1]]), "no order-4", order=4)


def test_offsets_in_bohr(cubic):
    refused(cubic[0], writers.shengbte(cubic[0].primitive.cell / writers.BOHR, cubic[1]), "in bohr")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: {s: v for s, v in b.items() if len(set(s)) > 1}, "sum rule"),
        (lambda b: {s: v for s, v in b.items() if list(s) == sorted(s)}, "permutation symmetry"),
        (lambda b: {tuple((1 - a, *c) for a, *c in s): v for s, v in b.items()}, "space group"),
        (
            lambda b: {s: v * np.einsum("a,b,c", *[[1, 1, -1]] * 3) for s, v in b.items()},
            "space group",
        ),
    ],
    ids=["no on-site blocks", "one ordering only", "atoms swapped", "an axis mirrored"],
)
def test_a_tensor_that_does_not_fit_the_crystal(cubic, change, message):
    ph3, blocks, _ = cubic
    refused(ph3, writers.shengbte(ph3.primitive.cell, change(blocks)), f"does not fit .*{message}")


def test_a_slightly_broken_tensor_is_reported_and_used(cubic):
    ph3, blocks, _ = cubic
    random = np.random.default_rng(0)
    noisy = {
        sites: values * random.normal(1, 0.01, values.shape) for sites, values in blocks.items()
    }
    Path("noisy").write_text(writers.shengbte(ph3.primitive.cell, noisy))
    with pytest.warns(
        pcp.PCPWarning, match="noisy: fc3 breaks permutation symmetry by .* space group"
    ):
        assert len(pcp.compress(ph3, "noisy", rank="full").values) == len(blocks)


@pytest.mark.parametrize(
    ("symbols", "scale", "position", "message"),
    [
        (["Ga", "As"], 1, 0.75, "atomic numbers"),
        (["Ga", "P"], 1.02, 0.75, "lattice constant"),
        (["Ga", "P"], 1, 0.5, "no rotation and shift"),
    ],
)
def test_another_crystal(cubic, symbols, scale, position, message):
    ph3, blocks, _ = cubic
    cell = PhonopyAtoms(
        symbols, cell=scale * ph3.primitive.cell, scaled_positions=[[0] * 3, [position] * 3]
    )
    refused(ph3, writers.shengbte(cell.cell, blocks), f"another crystal.*{message}", cell=cell)
    refused(ph3, writers.alamode(cell, [blocks]), f"another crystal.*{message}")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (
            lambda s: s.replace("<Data>", '<!DOCTYPE d [<!ENTITY a "aaaa">]><Data>&a;'),
            "XML entities",
        ),
        (lambda s: s[: len(s) // 2], "cut off or damaged"),
        (lambda s: re.sub(r">[^<]+</FC3>", ">nan</FC3>", s, count=1), "NaN"),
        (lambda s: s.replace('pair1="1 1"', 'pair1="9 1"', 1), "does not exist"),
        (lambda s: s.replace('pair1="1 1"', 'pair1="1"', 1), "malformed"),
        (lambda s: re.sub(r"<pos .*\n", "", s, count=1), "incomplete"),
        (lambda s: "<html><body>404</body></html>", "is it ALAMODE's XML"),
    ],
)
def test_damaged_xml(cubic, damage, message):
    refused(cubic[0], damage(writers.alamode(cubic[0].primitive, [cubic[1]], 3)), message)


def hdf5(**content):
    with h5py.File("scratch.hdf5", "w") as file:
        file.update(content)
    return Path("scratch.hdf5").read_bytes()


def test_wrong_hdf5(cubic, ph3):
    crystal = cubic[0]
    larger = crystals.build("cubic", supercell=[3, 2, 2])
    refused(crystal, hdf5(fc3=larger.fc3), "24-atom supercell, but .* 16 atoms")
    refused(crystal, hdf5(fc3=ph3.fc3), "does not fit the crystal")
    refused(crystal, hdf5(fc3=crystal.fc3, p2s_map=[0, 9]), r"p2s_map is \[0, 9\]")
    refused(crystal, hdf5(fc3=crystal.fc3 * np.nan), "NaN")
    refused(crystal, hdf5(fc3=crystal.fc3 * 0), "zero everywhere")
    refused(crystal, hdf5(fc4=crystal.fc3), "another order")
    refused(crystal, hdf5(force_constants=crystal.fc2), "no dataset fc3 or fc4")
    refused(crystal, hdf5(fc3=crystal.fc3)[:5000], "not a complete HDF5")
    refused(crystal, lzma.compress(hdf5(fc3=crystal.fc3)), "Unpack it first")


def test_missing_file_and_folder(ph3):
    with pytest.raises(pcp.PCPError, match="absent: no such file"):
        pcp.compress(ph3, "absent", rank=4)
    with pytest.raises(pcp.PCPError, match="it is a folder"):
        pcp.compress(ph3, ".", rank=4)


def test_work_that_cannot_fit_in_memory_is_refused_before_it_starts(cubic, monkeypatch):
    ph3, _, content = cubic
    monkeypatch.setattr(limits, "available_memory", lambda: 2e8)
    refused(ph3, with_count(content, 10**7), "GB of memory")
    with pytest.raises(pcp.PCPError, match="fit of fc3 needs about"):
        pcp.compress(ph3, rank=4000)
    large = pcp.attach(crystals.build("cubic"), "full")
    large.mesh_numbers = [50, 50, 50]
    with pytest.raises(pcp.PCPError, match="Use a coarser mesh"):
        large.init_phph_interaction()


def test_an_array_in_another_layout_is_told_the_accepted_shapes(ph3):
    with pytest.raises(pcp.PCPError, match=r"\(n, N, N, 3, 3, 3\) for fc3, with N = 16"):
        pcp.compress(ph3, np.ones((48, 48, 48)), rank="full")


@pytest.mark.parametrize("order", [3, 4])
def test_force_constants_in_rydberg_and_bohr_are_reported(ph3, order):
    array = crystals.folded(ph3, crystals.lattice_blocks(ph3, order))
    with warnings.catch_warnings(action="error"):
        pcp.compress(ph3, array, rank="full")
    with pytest.warns(pcp.PCPWarning, match=f"Grüneisen parameters .* fc{order} must be in eV"):
        pcp.compress(ph3, array * writers.BOHR**order / writers.RYDBERG, rank="full")
