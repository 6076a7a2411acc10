"""Each setting of a Phonopy object comes across, or is refused."""

from pathlib import Path

import crystals
import numpy as np
import pytest
import writers
from helpers import conductivity, relative
from phonopy import Phonopy
from phonopy.harmonic.force_constants import compact_fc_to_full_fc
from phonopy.structure.atoms import PhonopyAtoms

import phono3py_pcp as pcp

MATRIX = [[3, 1, 0], [1, 3, 1], [0, 1, 4]]


def kappa(ph3):
    ph3.sigmas = [0.3]
    return conductivity(ph3, [3, 3, 3], boundary_mfp=1.0).kappa


@pytest.fixture(scope="module")
def crystal():
    return crystals.build("triclinic", supercell=MATRIX)


def attached(phonon, crystal):
    blocks = crystals.lattice_blocks(crystal, 3)
    Path("fc3").write_text(writers.shengbte(crystal.primitive.cell, blocks))
    return pcp.attach(phonon, "fc3")


def phonopy_of(ph3, cell=None, **options):
    phonon = Phonopy(cell or ph3.unitcell, ph3.supercell_matrix, primitive_matrix="P", **options)
    gaps = phonon.supercell.scaled_positions[:, None] - ph3.supercell.scaled_positions
    order = np.abs(gaps - np.rint(gaps)).sum(axis=2).argmin(axis=1)
    phonon.force_constants = compact_fc_to_full_fc(ph3.primitive, ph3.fc2)[np.ix_(order, order)]
    return phonon


@pytest.mark.parametrize("factor", [521.47083, 64.654148], ids=["1/cm", "meV"])
def test_another_unit_of_frequency_changes_nothing(crystal, factor):
    phonon = phonopy_of(crystal)
    phonon.unit_conversion_factor = factor
    assert relative(kappa(attached(phonon, crystal)), kappa(crystal)) < 1e-5


def test_a_factor_that_stands_for_unknown_units_is_refused(crystal):
    phonon = phonopy_of(crystal)
    phonon.unit_conversion_factor = 108.97077
    with pytest.raises(pcp.PCPError, match=r"unit_conversion_factor 108\.97"):
        attached(phonon, crystal)


@pytest.mark.parametrize("compact", [False, True])
def test_a_supercell_in_another_order(crystal, compact):
    phonon = phonopy_of(crystal, use_SNF_supercell=True)
    assert not np.allclose(phonon.supercell.positions, crystal.supercell.positions)
    if compact:
        phonon.force_constants = phonon.force_constants[phonon.primitive.p2s_map]
    assert relative(kappa(attached(phonon, crystal)), kappa(crystal)) < 1e-5


@pytest.mark.parametrize(
    "nac",
    [
        {"factor": 7.0},
        {"method": "wang"},
        {"born": crystals.BORN["born"] + np.diag([0.3, 0, 0])},
    ],
    ids=["its own factor", "Wang's method", "charges that are not neutral"],
)
def test_born_charges_and_masses_give_phonopys_frequencies(ph3, nac):
    phonon = phonopy_of(ph3)
    phonon.masses, phonon.nac_params = [30.0, 41.0], crystals.BORN | nac
    result = conductivity(pcp.attach(phonon, ph3.fc3), [5, 5, 4])
    phonon.run_qpoints(result.qpoints[1:])
    assert relative(result.frequencies[1:], phonon.qpoints.frequencies) < 1e-7


@pytest.mark.parametrize("option", [{"is_symmetry": False}, {"distinguish_symbol_index": True}])
def test_symmetry_that_was_given_up_stays_so(option):
    crystal = crystals.build("magnetic", is_symmetry=False, supercell=[3, 3, 3])
    unit = crystal.unitcell
    cell = PhonopyAtoms(["Fe1", "Fe2"], cell=unit.cell, scaled_positions=unit.scaled_positions)
    found = attached(phonopy_of(crystal, cell, **option), crystal)
    assert len(found.primitive_symmetry.symmetry_operations["rotations"]) == 1
    assert relative(kappa(found), kappa(crystal)) < 1e-5
