"""Blocks, models and their transforms against their definitions."""

import crystals
import numpy as np
import pytest
from helpers import as_factors, blocks_of, random_model, relative, tensor_of

import phono3py_pcp as pcp
from phono3py_pcp.bridge.convert.harmonic import operations_of, own_fc3
from phono3py_pcp.tensors.arrays import unique_rows
from phono3py_pcp.tensors.expansion import expand
from phono3py_pcp.tensors.fourier import conserving_tuples, transform_of
from phono3py_pcp.tensors.symmetry import SymmetryMeter, count_independent


@pytest.fixture
def triclinic():
    return crystals.build("triclinic")


@pytest.mark.parametrize("order", [3, 4, 5])
def test_model_and_its_blocks_have_the_transform_of_a_direct_sum(triclinic, order):
    model = random_model(triclinic, order, rank=2, seed=order, sites=3 if order < 5 else 2)
    blocks, qpoints = blocks_of(model), conserving_tuples(2, order)
    expected = np.zeros((2,) + (6,) * order, dtype=complex)
    for sites, values in blocks.items():
        phases = np.exp(2j * np.pi * (qpoints * np.array(sites)[:, 1:]).sum(axis=(1, 2)))
        expected[:, *(slice(3 * s[0], 3 * s[0] + 3) for s in sites)] += np.multiply.outer(
            phases, values
        )
    for tensor in model, tensor_of(triclinic, blocks), expand(model):
        assert relative(transform_of(tensor)(qpoints), expected) < 1e-12


@pytest.mark.parametrize("name", ["cubic", "triclinic"])
def test_unfolding_a_large_supercell_gives_back_the_lattice_blocks(name):
    ph3 = crystals.build(name, supercell=[3, 3, 3])
    assert tensor_of(ph3, crystals.lattice_blocks(ph3, 3)).distance_from(own_fc3(ph3)) < 1e-12


@pytest.mark.parametrize("name", ["cubic", "tetragonal", "triclinic"])
def test_unfolding_ambiguous_images_keeps_permutation_symmetry(name):
    tensor = own_fc3(crystals.build(name))
    assert tensor.distance_from(tensor.symmetrized()) < 1e-12


def test_unique_rows_survives_keys_too_wide_for_one_integer():
    rows = np.random.default_rng(0).integers(-(10**6), 10**6, size=(50, 9))[[*range(50), 3, 7]]
    found, labels = unique_rows(rows)
    assert np.array_equal(found, np.unique(rows, axis=0))
    assert np.array_equal(found[labels], rows)


def test_digest_ignores_round_off_and_sees_a_change(triclinic):
    tensor = own_fc3(triclinic)
    assert tensor.scaled(1 + 1e-15).digest == tensor.digest != tensor.scaled(1.0001).digest


@pytest.mark.parametrize("order", [3, 4])
def test_energy_and_forces_equal_those_of_the_expanded_tensor(order):
    ph3 = crystals.build("triclinic", supercell=[[1, 1, 0], [0, 2, 0], [-1, 0, 2]])
    model = random_model(ph3, order, rank=3, seed=1)
    compact = crystals.folded(ph3, blocks_of(model))
    u = np.random.default_rng(2).normal(0, 0.05, size=(2, len(ph3.supercell), 3))
    expected = np.zeros_like(u)
    for shifted in ph3.primitive.atomic_permutations:
        for snapshot, seen in enumerate(u[:, shifted]):
            partial = compact
            for left in range(order, 1, -1):
                partial = np.tensordot(partial, seen, axes=([left - 1, -1], [0, 1]))
            expected[snapshot, shifted[ph3.primitive.p2s_map]] = -partial / np.prod(range(1, order))
    found = pcp.evaluate(as_factors(model), ph3.supercell, u)
    assert relative(found.forces, expected) < 1e-12
    assert relative(found.energy, -(expected * u).sum(axis=(1, 2)) / order) < 1e-12
    assert found.descriptors.shape == (2, 4, 3, order)


def test_energy_refuses_a_supercell_of_another_crystal(triclinic, ph3):
    factors = as_factors(random_model(triclinic, 3, rank=1, seed=0))
    with pytest.raises(pcp.PCPError, match="no undisplaced supercell"):
        pcp.evaluate(factors, ph3.supercell, np.zeros((16, 3)))
    with pytest.raises(pcp.PCPError, match="shape"):
        pcp.evaluate(factors, triclinic.supercell, np.zeros((3, 16)))


def test_symmetry_meter_tells_a_symmetric_tensor_from_a_random_one(ph3):
    operations = operations_of(ph3)
    assert SymmetryMeter(own_fc3(ph3), 4).operations(operations).max() < 1e-5
    assert SymmetryMeter(random_model(ph3, 3, 4, seed=0), 4).operations(operations)[1:].min() > 0.3


def test_symmetry_leaves_one_on_site_entry_in_zincblende():
    ph3 = crystals.build("cubic")
    on_site = tensor_of(ph3, {((0, 0, 0, 0),) * 3: np.ones((3, 3, 3))})
    assert count_independent(on_site, operations_of(ph3)) == 1  # Φ_xyz


def test_deformation_potential_of_a_model_is_that_of_its_blocks(triclinic):
    model, qpoints = random_model(triclinic, 3, rank=2, seed=0), conserving_tuples(3, 2)
    found, expected = (
        np.array([transform_of(part)(qpoints) for part in tensor.deformation_potential()])
        for tensor in (model, tensor_of(triclinic, blocks_of(model)))
    )
    assert relative(found, expected) < 1e-12
