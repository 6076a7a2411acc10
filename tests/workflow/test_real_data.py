"""Real force constants against phono3py and against reference files. Skipped without them."""

import json
import lzma
from pathlib import Path

import crystals
import numpy as np
import phono3py
import pytest
from helpers import SHARED, blocks_in, conductivity, datasets, relative
from phonopy import Phonopy
from phonopy.file_IO import parse_FORCE_CONSTANTS
from phonopy.phonon.grid import get_grid_point_from_address
from phonopy.structure.atoms import PhonopyAtoms

import phono3py_pcp as pcp
from phono3py_pcp.bridge.convert.cells import read_cell
from phono3py_pcp.bridge.convert.harmonic import crystal_of
from phono3py_pcp.formats import cells
from phono3py_pcp.formats.alamode import xml as alamode

FC4 = "FORCE_CONSTANTS_4TH.xz"


def load():
    ph3 = phono3py.load("phono3py.yaml", produce_fc=False)
    ph3._cutoff_frequency = 0.01  # the command's
    return ph3


def grid_points(ph3, mesh, qpoints):
    ph3.mesh_numbers = mesh
    addresses = np.rint(np.multiply(qpoints, mesh)).astype(int)
    return ph3.grid.grg2bzg[get_grid_point_from_address(addresses, ph3.grid.D_diag)]


@pytest.mark.parametrize(
    ("name", "mesh"), [("Si", [6, 6, 6]), ("AlN", [6, 6, 4]), ("ZnTe", [7, 7, 7])]
)
def test_uncompressed_rates_equal_phono3py(shared, name, mesh):
    shared(name)
    ph3 = load()
    ph3.sigmas = [None, 0.1]
    expected = conductivity(ph3, mesh).gamma
    assert max(map(relative, conductivity(pcp.attach(ph3, "full"), mesh).gamma, expected)) < 1e-5


@pytest.mark.parametrize(
    ("name", "arguments", "kappa"),
    [
        ("Si", "phono3py.yaml --mesh 11 11 11 --pcp-tolerance off", 110.534),
        ("ZnTe", "phono3py.yaml --mesh 11 11 11", 39.172),
        ("Si-QE", "phono3py_params-qe-Si222.yaml.xz --mesh 9 9 9", 120.077),
    ],
)
def test_kappa_at_rank_24(shared, command, name, arguments, kappa):
    shared(name)
    command(f"{arguments} --br --ts 300 --pcp-rank 24")
    found = datasets(next(Path().glob("kappa-m*.hdf5")))["kappa"][0, :3]
    assert found == pytest.approx([kappa] * 3, rel=0.02 if "off" in arguments else 0.01)


@pytest.mark.parametrize("name", ["Si4", "MgO4", "ZnO4", "PbTe4"])
def test_four_phonon_rates_equal_the_reference(shared, name):
    """The first case of each file; benchmarks/four_phonon.py runs them all."""
    shared(name)
    case = json.loads(Path("four-phonon-reference.json").read_text())["cases"][0]
    ph3 = pcp.attach(load(), fc4=FC4, sigma4=case["sigma"], samples="all", tolerance=None)
    points = grid_points(ph3, case["mesh"], case["qpoints"])
    conductivity(ph3, case["mesh"], case["temperatures"], grid_points=points, write_gamma=True)
    files = (f"kappa-m{''.join(map(str, case['mesh']))}-g{point}.hdf5" for point in points)
    found = np.stack([datasets(file)["gamma_4ph_channels"] for file in files], axis=2)
    for channel, values in zip(("--", "+-", "++"), found, strict=True):
        assert values == pytest.approx(
            np.array(case["gamma4"]["difference"][channel]), rel=1e-3, abs=1e-12
        )


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("Si4", "fc4.hdf5"),
        ("ZnO4", "../alamode-xml/ZnO332_500K_cutoff1208_nbody233.xml.zip"),
        ("PbTe4", "../alamode-xml/PbTe_anharm444.xml.bz2"),
    ],
)
def test_two_formats_give_the_same_fc4(shared, name, other):
    path, ph3 = shared(name) / other, load()
    from_text, found = (pcp.compress(ph3, source, rank="full", order=4) for source in (FC4, path))
    assert from_text.distance_from(found) < 1e-8


def test_old_full_layout_is_read(shared):
    shared("Si-phono3py-1.13")
    yaml = Path("phono3py_disp.yaml")
    yaml.write_text(yaml.read_text().replace("Angstrom", "angstrom"))
    ph3 = phono3py.load(yaml, produce_fc=False)
    expected = conductivity(ph3, [5, 5, 5]).gamma
    assert relative(conductivity(pcp.attach(ph3, "fc3.hdf5"), [5, 5, 5]).gamma, expected) < 1e-5


def test_unstable_barium_titanate_compresses(shared):
    shared("alamode-xml")
    positions = [[0, 0, 0], [0.5, 0.5, 0.5], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    cell = PhonopyAtoms(
        ["Ba", "Ti", "O", "O", "O"], cell=3.98555 * np.eye(3), scaled_positions=positions
    )
    ph3 = phono3py.Phono3py(cell, [2, 2, 2], primitive_matrix="P")
    fc2 = cells.express_in(
        alamode.read(Path("cBTO222.xml.zip"), 2).tensors[2], crystal_of(ph3.primitive)
    )
    ph3.fc2 = crystals.folded(ph3, blocks_in(fc2))
    factors = pcp.compress(ph3, "cBTO222.xml.zip", order=3, rank=40, cutoff=4.0)
    assert factors.losses.frobenius < 0.3
    with pytest.warns(pcp.PCPWarning, match="imaginary"):
        assert conductivity(pcp.attach(ph3, factors), [4, 4, 4]).pcp.kappa_error.max() <= 0.01


def boron_arsenide(shared):
    shared("BAs-shengbte")
    own = read_cell("CONTROL")
    cell = PhonopyAtoms(["B", "As"], cell=own.lattice, scaled_positions=own.positions)
    phonon = Phonopy(cell, [4, 4, 4], primitive_matrix="P")
    Path("fc2").write_bytes(lzma.decompress(Path("FORCE_CONSTANTS_2ND.xz").read_bytes()))
    phonon.force_constants = parse_FORCE_CONSTANTS("fc2")
    ph3 = pcp.attach(
        phonon, pcp.compress(phonon, "FORCE_CONSTANTS_3RD.xz", cell="CONTROL", rank="full")
    )
    ph3.sigmas = [0.05]  # the stored run's adaptive widths are about as narrow
    return ph3


def test_shengbte_files_give_the_rates_that_fourphonon_stored(shared):
    ph3, output = boron_arsenide(shared), SHARED / "BAs-shengbte" / "output"
    points = grid_points(ph3, [16] * 3, np.loadtxt(output / "BTE.qpoints")[1:, 3:])
    with pytest.warns(pcp.PCPWarning, match="not checked"):
        rates = (
            4
            * np.pi
            * conductivity(ph3, [16] * 3, grid_points=points, boundary_mfp=1e6).gamma[0, 0]
        )
    stored = np.loadtxt(output / "BTE.w_3ph")[:, 1].reshape(6, -1).T[1:]
    assert np.median(stored / rates.clip(min=1e-12), axis=0) == pytest.approx([1] * 6, abs=0.1)


def test_a_gaussian_too_narrow_for_boron_arsenide_is_reported(shared):
    ph3 = boron_arsenide(shared)
    ph3.sigmas = [0.03]
    with pytest.warns(pcp.PCPWarning, match="almost no rate carry 9\\d%"):
        assert conductivity(ph3, [16] * 3).kappa[0, 0, 0] > 1e5


@pytest.mark.parametrize("meshes", ["6x6x6 9x9x6 12x12x6 15x15x6", "6 9 12 15"])
def test_coarse_series_of_a_layered_crystal_give_no_limit(shared, command, meshes):
    shared("../faults/converge-layers")
    command(f"converge phono3py.yaml --meshes {meshes} --ts 300 --json out.json")
    assert json.loads(Path("out.json").read_text())["limit"][0][2] is None


@pytest.mark.parametrize("with_files", [True, False])
def test_a_phonopy_yaml_with_forces_gives_the_kappa_of_phono3py(shared, command, with_files):
    shared("../faults/phonopy-yaml")
    for path in [] if with_files else list(Path().glob("*.hdf5")):
        path.unlink()
    command("phonopy_params.yaml --symfc --mesh 5 5 5 --sigma 0.3 --pcp-rank full --br --ts 300")
    kappa = datasets("kappa-m555-s0.3.hdf5")["kappa"][0, [0, 2]]
    assert kappa == pytest.approx([734.828, 794.377], rel=1e-5)


def test_fourphonons_example_has_its_misplaced_atom_named(shared, command):
    shared("../faults/cell-mismatch")
    line = "phonopy_params.yaml --pcp-fc3 FORCE_CONSTANTS_3RD.xz --mesh 4 4 4 --br --ts 300"
    line += " --pcp-rank full --pcp-fc-cell CONTROL"
    assert "Atom 2 is at (0.25 0.25 0.25); (-0.25 0.75 -0.25)" in command(line, fails=True).err
    command(f"{line}.corrected")
    assert datasets("kappa-m444.hdf5")["kappa"][0, 0] == pytest.approx(38.181, abs=1e-3)
