"""Crystals and inputs off the beaten track, from the fit to κ."""

from pathlib import Path

import crystals
import numpy as np
import pytest
import writers
from helpers import conductivity, datasets, relative
from phonopy import Phonopy
from phonopy.interface.calculator import get_calculator_physical_units

import phono3py_pcp as pcp

NON_DIAGONAL = [[2, 1, 0], [0, 2, 1], [-1, 0, 2]]


@pytest.mark.parametrize(
    ("name", "mesh", "options"),
    [
        ("triclinic", "5 5 5", {"supercell": NON_DIAGONAL}),
        ("tetragonal", "6 6 5", {"phonon_supercell_matrix": [3, 3, 3], "nac": True}),
        ("one atom", "8 8 8", {}),
        ("sheet", "12 12 1", {}),
        ("magnetic", "6 6 6", {}),
        ("five atoms", "3 3 3", {}),
    ],
    ids=["non-diagonal supercell", "fc2 supercell", "one atom", "sheet", "magnetic", "five atoms"],
)
def test_kappa_is_within_the_tolerance_of_phono3py(name, mesh, options, command, tmp_path):
    crystals.write_folder(crystals.build(name, **options), tmp_path)
    arguments, file = (
        f"phono3py.yaml --mesh {mesh} --br --ts 300",
        f"kappa-m{mesh.replace(' ', '')}.hdf5",
    )
    command(arguments)
    expected = datasets(file)["kappa"][0, :3]
    outcome = command(f"{arguments} --pcp-rank 16 --pcp-cutoff 4")
    found = datasets(file)
    assert "warning" not in outcome.err
    assert found["kappa"][0, :3] == pytest.approx(expected, rel=0.01, abs=1e-9)
    assert found["pcp/kappa_error"].max() <= 0.01


def test_blocks_that_cutoff_pair_marks_as_zero_are_left_out(ph3, command, tmp_path):
    ph3.fc3_nonzero_indices = ph3.fc3.any(axis=(3, 4, 5)).astype("byte")
    expected = conductivity(ph3, [4, 4, 4], boundary_mfp=1e6).kappa[0]
    ph3.fc3[ph3.fc3_nonzero_indices == 0] = 5.0
    crystals.write_folder(ph3, tmp_path)
    command("phono3py.yaml --mesh 4 4 4 --br --ts 300 --pcp-rank full")
    assert relative(datasets("kappa-m444.hdf5")["kappa"], expected) < 1e-5
    assert (
        pcp.compress(ph3, "fc3.hdf5", rank="full").digest == pcp.compress(ph3, rank="full").digest
    )


def test_imaginary_modes_are_reported_and_left_out_and_the_fit_goes_on():
    ph3, mesh = crystals.build("cubic", like_factor=-0.5), [6, 6, 6]
    # Tetrahedra clip imaginary bands to a plateau, where round-off decides phono3py's weights.
    ph3.sigmas = [0.1]
    expected = conductivity(ph3, mesh, boundary_mfp=1e3)
    assert expected.frequencies.min() < -0.5
    factors = pcp.compress(ph3, rank=24)
    assert factors.losses.frobenius < 0.2
    for fc3, tolerance in ("full", 1e-5), (factors, 0.01):
        with pytest.warns(pcp.PCPWarning, match="modes are imaginary"):
            found = conductivity(pcp.attach(ph3, fc3), mesh, boundary_mfp=1e3)
        assert relative(found.kappa, expected.kappa) < tolerance


@pytest.fixture(params=[None, "qe"])
def harmonic_only(request):
    """A Phonopy object in its calculator's units, ShengBTE text, and phono3py's κ."""
    ph3 = crystals.build("tetragonal", supercell=[3, 3, 3], nac=True)
    Path("FORCE_CONSTANTS_3RD").write_text(
        writers.shengbte(ph3.primitive.cell, crystals.lattice_blocks(ph3, 3))
    )
    units = get_calculator_physical_units(request.param)
    cell = ph3.unitcell.copy()
    cell.cell = cell.cell / units.distance_to_A
    phonon = Phonopy(cell, ph3.supercell_matrix, primitive_matrix="P", calculator=request.param)
    phonon.force_constants = ph3.fc2 * (writers.BOHR**2 / writers.RYDBERG if request.param else 1)
    phonon.nac_params = crystals.BORN | {"factor": units.nac_factor}
    ph3.sigmas = [0.2]  # tetrahedra would feel the round-off in degenerate eigenvectors
    return phonon, conductivity(ph3, [4, 4, 4], boundary_mfp=1e6).kappa


def test_a_phonopy_object_is_enough(harmonic_only):
    phonon, expected = harmonic_only
    ph3 = pcp.attach(phonon, pcp.compress(phonon, "FORCE_CONSTANTS_3RD", rank=24))
    ph3.sigmas = [0.2]
    assert relative(conductivity(ph3, [4, 4, 4], boundary_mfp=1e6).kappa, expected) < 1e-3


def test_a_phonopy_yaml_is_enough(harmonic_only, command):
    phonon, expected = harmonic_only
    phonon.save("phonopy_params.yaml", settings={"force_constants": True})
    command(
        "phonopy_params.yaml --mesh 4 4 4 --br --ts 300 --pcp-fc3 FORCE_CONSTANTS_3RD "
        "--pcp-rank full --sigma 0.2"
    )
    assert relative(datasets("kappa-m444-s0.2.hdf5")["kappa"], expected[0]) < 1e-4
    assert not Path("fc3.hdf5").exists()


def test_factors_follow_an_atom_that_is_wrapped_into_another_cell(ph3, factors3):
    expected = conductivity(pcp.attach(ph3, factors3, tolerance=None), [4, 4, 3]).gamma
    model = factors3.model
    crystal = type(model.crystal)(
        **vars(model.crystal) | {"positions": model.crystal.positions + np.eye(2, 3)}
    )
    moved = type(factors3)(**vars(factors3) | {"model": model.rewrapped(crystal), "source": None})
    assert not np.array_equal(moved.model.cells, model.cells)
    ph3.fc3 = None
    assert (
        relative(conductivity(pcp.attach(ph3, moved, tolerance=None), [4, 4, 3]).gamma, expected)
        < 1e-6
    )
