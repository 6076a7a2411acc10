"""Our vertex and the fused kernel against phono3py."""

import crystals
import numpy as np
import pytest
from helpers import as_factors, blocks_of, conductivity, random_model, relative, tensor_of
from phono3py.conductivity.rta_init import get_thermal_conductivity_RTA
from phono3py.phonon3.imag_self_energy import ImagSelfEnergy

import phono3py_pcp as pcp
from phono3py_pcp.phonons import tables
from phono3py_pcp.scattering import amplitudes
from phono3py_pcp.scattering.triplets import delta as shell
from phono3py_pcp.scattering.triplets import full_vertex

TEMPERATURES = [0, 50, 300, 1000]


def strengths(ph3, grid_point):
    ph3.mesh_numbers = [5, 7, 4]  # incommensurate with the supercell
    ph3.init_phph_interaction()
    ph3.phph_interaction.set_grid_point(grid_point)
    ph3.phph_interaction.run()
    return ph3.phph_interaction.interaction_strength


@pytest.mark.parametrize("rank", [1, 11])
def test_vertex_of_known_factors_equals_phono3py(rank):
    ph3 = crystals.build("triclinic", supercell=[3, 3, 3])
    model = random_model(ph3, 3, rank, seed=rank)
    ph3.fc3 = crystals.folded(ph3, blocks_of(model))
    expected = strengths(ph3, 23)
    ph3.fc3 = None
    assert relative(strengths(pcp.attach(ph3, as_factors(model)), 23), expected) < 1e-10


@pytest.mark.parametrize("average", [True, False])
def test_uncompressed_vertex_equals_phono3py_with_ambiguous_images(average):
    ph3 = crystals.build("triclinic", make_r0_average=average)
    expected = strengths(ph3, 23)
    assert relative(strengths(pcp.attach(ph3, "full"), 23), expected) < 1e-10


@pytest.mark.parametrize("sigma", [None, 0.2])
def test_fused_kernel_equals_phono3py_on_the_same_vertex(ph3, factors3, sigma):
    ph3.sigmas = [sigma]
    result = conductivity(pcp.attach(ph3, factors3, tolerance=None), [6, 6, 5], TEMPERATURES)
    collision, expected = ImagSelfEnergy(ph3.phph_interaction), np.zeros_like(result.gamma[0])
    collision.set_sigma(sigma)
    for row, grid_point in enumerate(result.grid_points):
        collision.set_grid_point(grid_point)
        collision.run_integration_weights()
        for column, collision.temperature in enumerate(TEMPERATURES):
            collision.run()
            expected[column, row] = collision.imag_self_energy
    assert max(map(relative, result.gamma[0], expected)) < 1e-5


@pytest.mark.parametrize(
    ("name", "mesh", "options"),
    [
        ("cubic", [6, 6, 6], {}),
        ("tetragonal", [6, 6, 4], {"nac": True}),
        ("triclinic", [4, 5, 3], {}),
        ("five atoms", [3, 4, 3], {}),
        ("one atom", [7, 7, 7], {}),
        ("sheet", [9, 9, 1], {}),
        ("magnetic", [5, 5, 5], {}),
        ("triclinic", [4, 4, 4], {"supercell": [[2, 1, 0], [0, 2, 1], [-1, 0, 2]]}),
        ("cubic", [5, 5, 5], {"supercell": [2, 2, 1]}),
        ("tetragonal", [5, 5, 4], {"phonon_supercell_matrix": [3, 3, 3]}),
    ],
)
def test_uncompressed_rates_equal_phono3py(name, mesh, options):
    ph3 = crystals.build(name, **options)
    ph3.sigmas = [None, 0.15]
    expected = conductivity(ph3, mesh, TEMPERATURES, boundary_mfp=1e3)
    found = conductivity(pcp.attach(ph3, "full"), mesh, TEMPERATURES, boundary_mfp=1e3)
    assert max(map(relative, found.gamma, expected.gamma)) < 1e-5
    assert relative(found.gv_by_gv, expected.gv_by_gv) < 1e-12
    assert max(map(relative, found.kappa, expected.kappa)) < 1e-5


def test_rates_that_come_from_the_far_tail_of_a_gaussian_are_kept(ph3):
    ph3.sigmas = [0.002]
    expected = conductivity(ph3, [3, 3, 2], boundary_mfp=1e3).gamma
    found = conductivity(pcp.attach(ph3, "full"), [3, 3, 2], boundary_mfp=1e3).gamma
    faint = (expected > 1e-100) & (expected < 1e-12)
    assert faint.any()
    assert found[faint] == pytest.approx(expected[faint], rel=1e-3, abs=0)


@pytest.mark.parametrize("compressed", [True, False])
def test_tables_of_part_of_the_mesh_give_the_same_rates(ph3, factors3, monkeypatch, compressed):
    pcp.attach(ph3, factors3 if compressed else "full", tolerance=None)
    expected = conductivity(ph3, [6, 6, 4]).gamma
    monkeypatch.setattr(tables, "_WHOLE_BYTES", 0)
    for module in amplitudes, shell, full_vertex:
        monkeypatch.setattr(module, "_PIECE_BYTES", 20_000)
    assert relative(conductivity(ph3, [6, 6, 4]).gamma, expected) < 1e-6


def test_model_on_a_generalized_grid_gives_the_rates_of_its_tensor():
    ph3 = crystals.build("cubic", use_grg=True)
    model, ph3.fc3 = random_model(ph3, 3, rank=3, seed=1), None
    found, expected = (
        conductivity(pcp.attach(ph3, tensor, tolerance=None), 18.0).gamma
        for tensor in (as_factors(model), tensor_of(ph3, blocks_of(model)))
    )
    assert (np.eye(3) != ph3.grid.Q).any()
    assert relative(found, expected) < 1e-5


def test_self_energy_of_a_model_warns_that_it_is_unchecked(ph3, factors3):
    pcp.attach(ph3, factors3).mesh_numbers = [3, 3, 2]
    ph3.init_phph_interaction()
    with pytest.warns(pcp.PCPWarning, match="NOT CHECKED"):
        ph3.run_imag_self_energy([1], [300], frequency_points_at_bands=True)


def test_sampled_triplets_are_unbiased_with_honest_errors(ph3):
    mesh, points = [24, 24, 24], [24 * 24 * 9 + 24 * 7 + 10]
    ph3.mesh_numbers = mesh
    points = ph3.grid.grg2bzg[points]
    exact = conductivity(
        pcp.attach(ph3, "full", tolerance=None), mesh, grid_points=points
    ).gamma.ravel()
    runs = []
    for seed in range(40):
        pcp.attach(ph3, "full", samples3=1500, seed=seed, tolerance=None)
        ph3.run_thermal_conductivity(temperatures=[300], grid_points=points)
        found = ph3.thermal_conductivity.pcp.linewidths[3]
        runs.append((found.gamma.ravel(), found.error.ravel()))
    gamma, error = np.swapaxes(runs, 0, 1)
    assert (
        np.abs(gamma.mean(axis=0) - exact) < 4 * gamma.std(axis=0) / np.sqrt(40) + 2e-3 * exact
    ).all()
    assert np.sqrt((error**2).mean(axis=0)) == pytest.approx(gamma.std(axis=0), rel=0.4)
    assert (error > 0).all()


def test_attaching_concerns_one_object_and_can_be_undone(ph3, factors3):
    other, mesh = crystals.build("tetragonal", nac=True), [4, 4, 3]
    plain = conductivity(ph3, mesh).gamma
    pcp.attach(ph3, factors3, tolerance=None)  # onto an interaction that exists already
    ph3.run_thermal_conductivity(temperatures=[300])
    assert 1e-4 < relative(ph3.thermal_conductivity.gamma, plain) < 0.1
    assert relative(conductivity(other, mesh).gamma, plain) < 1e-12
    pcp.detach(ph3)
    ph3.run_thermal_conductivity(temperatures=[300])
    assert relative(ph3.thermal_conductivity.gamma, plain) < 1e-12


def test_no_path_falls_back_on_the_uncompressed_array(ph3, factors3):
    pcp.attach(ph3, factors3).mesh_numbers = [3, 3, 3]
    ph3.init_phph_interaction()
    with pytest.raises(pcp.PCPError, match="bypass"):
        get_thermal_conductivity_RTA(ph3.phph_interaction, temperatures=[300])
    with pytest.raises(pcp.PCPError, match="comes from files"):
        ph3.run_thermal_conductivity(read_pp=True)
    with pytest.raises(pcp.PCPError, match="const-ave-pp"):
        ph3.init_phph_interaction(constant_averaged_interaction=1e-10)


def test_sampled_triplets_give_kappa_without_a_bias(ph3):
    mesh = [14, 14, 12]
    exact = conductivity(pcp.attach(ph3, "full"), mesh).gamma
    sampled = conductivity(pcp.attach(ph3, "full", samples3=800), mesh)
    chosen = sampled.pcp.linewidths[3].samples > 0
    assert chosen.mean() > 0.5
    assert sampled.gamma[..., chosen].sum() == pytest.approx(exact[..., chosen].sum(), rel=0.005)
