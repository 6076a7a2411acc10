"""Four-phonon rates against a direct sum, and their sampling against the exact sum."""

from dataclasses import replace

import crystals
import numpy as np
import pytest
from helpers import (
    as_factors,
    blocks_of,
    conductivity,
    datasets,
    direct_sum,
    random_model,
    relative,
    tensor_of,
)

import phono3py_pcp as pcp
from phono3py_pcp.scattering.sampled.mode_tables import build_mode_tables

SIGMA, TEMPERATURES = 0.9, [0, 200, 900]


@pytest.mark.parametrize("compressed", [False, True])
def test_exact_sum_equals_the_golden_rule(compressed):
    ph3, mesh = crystals.build("triclinic"), [3, 2, 2]
    model = random_model(ph3, 4, rank=9, seed=0, sites=3)
    blocks = blocks_of(model)
    fc4 = as_factors(model) if compressed else tensor_of(ph3, blocks)
    pcp.attach(ph3, fc4=fc4, sigma4=SIGMA, samples="all", tolerance=None)
    result = conductivity(ph3, mesh, TEMPERATURES, write_kappa=True)
    found = datasets("kappa-m322.hdf5")["gamma_4ph_channels"][:, :, 3]
    for column in 0, 2:
        expected = direct_sum(ph3, blocks, mesh, result.qpoints[3], TEMPERATURES[column], SIGMA)
        for channel in range(3 if column else 1):
            assert relative(found[channel, column], expected[channel]) < 1e-4
    assert not found[1:, 0].any()  # nothing to absorb at 0 K


@pytest.mark.filterwarnings("ignore:The error of kappa was not checked")
@pytest.mark.parametrize("sigma", [0.3, None])
def test_sampling_is_unbiased_and_its_errors_are_honest(ph3, factors4, sigma):
    mesh = [5, 5, 4]
    pcp.attach(ph3, fc4=factors4.source, sigma4=sigma, samples="all")
    exact = conductivity(ph3, mesh, grid_points=[7, 31]).pcp.gamma_4ph
    runs = []
    for seed in range(30):  # of the compressed tensor, corrected
        pcp.attach(ph3, fc4=factors4, sigma4=sigma, samples=512, seed=seed)
        ph3.run_thermal_conductivity(temperatures=[300], grid_points=[7, 31])
        runs.append(
            (ph3.thermal_conductivity.pcp.gamma_4ph, ph3.thermal_conductivity.pcp.gamma_4ph_error)
        )
    gamma, error = np.swapaxes(runs, 0, 1)
    assert 0.9 <= np.mean(np.abs(gamma - exact) <= 2 * error) <= 0.99
    assert (np.abs(gamma.mean(axis=0) - exact) < 4 * gamma.std(axis=0) / np.sqrt(30)).all()
    pure = conductivity(
        pcp.attach(ph3, fc4=factors4, sigma4=sigma, samples="all", tolerance=None),
        mesh,
        grid_points=[7, 31],
    )
    assert np.abs(pure.pcp.gamma_4ph - exact).mean() > 3 * np.abs(gamma.mean(axis=0) - exact).mean()


def test_default_effort_meets_its_targets_and_the_tolerance(ph3, factors3, factors4):
    mesh, temperatures = [5, 5, 4], [300, 1000]
    exact = conductivity(pcp.attach(ph3, fc4=factors4.source, samples="all"), mesh, temperatures)
    result = conductivity(pcp.attach(ph3, factors3, fc4=factors4), mesh, temperatures)
    report = result.pcp
    assert 0 < report.kappa_sampling_error.max() <= 0.003
    assert np.median(report.gamma_4ph_error[:, 1:] / report.gamma_4ph[:, 1:]) <= 0.05
    assert (
        np.abs(result.kappa[..., :3] / exact.kappa[..., :3] - 1) <= 1.5 * report.kappa_error
    ).all()
    assert (
        report.kappa_error.max() <= 0.01
    )  # which counts two standard errors; three are allowed above


def test_a_grid_point_gets_the_same_sample_whatever_else_is_computed(ph3, factors4):
    pcp.attach(ph3, fc4=factors4, samples=64, tolerance=None)
    alone = conductivity(ph3, [5, 5, 4], grid_points=[7]).pcp.gamma_4ph[:, 0]
    assert np.array_equal(
        conductivity(ph3, [5, 5, 4], grid_points=[3, 7]).pcp.gamma_4ph[:, 1], alone
    )


def test_kappa_file_holds_all_parts_and_they_add_up(ph3, factors4):
    plain = conductivity(ph3, [4, 4, 3], TEMPERATURES, is_N_U=True)
    pcp.attach(ph3, fc4=factors4, samples=64)
    conductivity(ph3, [4, 4, 3], TEMPERATURES, is_N_U=True, write_kappa=True)
    file = datasets("kappa-m443.hdf5")
    assert relative(file["gamma_3ph"], plain.gamma[0]) < 1e-5
    assert relative(file["pcp/kappa_3ph"], plain.kappa[0, :, :3]) < 1e-5
    assert relative(file["gamma_3ph"] + file["gamma_4ph"], file["gamma"]) < 1e-12
    assert relative(file["gamma_N"] + file["gamma_U"], file["gamma"]) < 1e-12
    assert relative(file["gamma_4ph_N"] + file["gamma_4ph_U"], file["gamma_4ph"]) < 1e-12
    assert relative(file["gamma_4ph_channels"].sum(axis=0), file["gamma_4ph"]) < 1e-12
    assert 0 < file["gamma_4ph_N"].sum() < file["gamma_4ph"].sum()
    assert file["gamma_4ph_error"].shape == file["gamma"].shape
    assert (file["kappa"][1:, :3] < plain.kappa[0, 1:, :3]).all()


def test_four_phonon_rates_join_the_diagonal_of_the_direct_solution(ph3, factors4):
    plain = conductivity(ph3, [4, 4, 3], is_LBTE=True)
    pcp.attach(ph3, fc4=factors4, samples=64)
    rta, direct = conductivity(ph3, [4, 4, 3]), conductivity(ph3, [4, 4, 3], is_LBTE=True)
    assert relative(direct.gamma - plain.gamma, rta.pcp.gamma_4ph[None]) < 1e-6
    assert relative(direct.kappa_RTA, rta.kappa) < 1e-4
    assert (direct.kappa[..., :3] < plain.kappa[..., :3]).all()


def test_frequency_scale_acts_on_fc4_as_on_the_rest_of_the_potential(ph3, factors4):
    options = {"sigma4": SIGMA, "samples": 64}
    pcp.attach(ph3, fc4=factors4.source, **options)
    found = conductivity(ph3, [3, 3, 3], init={"frequency_scale_factor": 1.1}).pcp.gamma_4ph
    ph3.fc2, ph3.nac_params = ph3.fc2 * 1.21, ph3.phph_interaction.nac_params
    pcp.attach(ph3, fc4=factors4.source.scaled(1.21), **options)
    assert relative(found, conductivity(ph3, [3, 3, 3]).pcp.gamma_4ph) < 1e-4


def test_normal_processes_equal_those_of_a_direct_sum():
    ph3, mesh = crystals.build("triclinic"), [3, 3, 3]
    blocks = blocks_of(random_model(ph3, 4, rank=2, seed=0, sites=3))
    pcp.attach(ph3, fc4=tensor_of(ph3, blocks), sigma4=SIGMA, samples="all")
    result = conductivity(ph3, mesh, is_N_U=True, write_kappa=True)
    zone = ph3.grid.addresses / mesh
    assert len(zone) == 27  # no point lies on the surface, so each has one wave vector
    expected = direct_sum(ph3, blocks, mesh, result.qpoints[3], 300, SIGMA, zone).sum(axis=0)
    assert relative(datasets("kappa-m333.hdf5")["gamma_4ph_N"][0, 3], expected) < 1e-4


def test_the_adaptive_gaussian_is_a_share_of_the_spread_over_a_cell_of_the_mesh():
    ph3, size = crystals.build("triclinic"), 12
    result = conductivity(pcp.attach(ph3), [size] * 3, is_kappa_star=False)
    slopes = result.group_velocities @ np.linalg.inv(ph3.primitive.cell) / size
    spread = (slopes**2).sum(axis=2).mean() / 12  # the variance of a linear function over a cell
    tables = build_mode_tables(4, result.pcp.calculation.integration, None)
    # The documented share is 0.4, and each mode borrows a quarter of the mean.
    assert tables.variances[tables.frequency_ids].mean() == pytest.approx(0.2 * spread, rel=0.15)


def test_noise_leaves_no_rate_below_zero(ph3, factors4):
    poor = replace(factors4, model=factors4.model.scaled(3.0))  # its correction is very noisy
    gamma = conductivity(pcp.attach(ph3, fc4=poor, samples=64), [5, 5, 4]).pcp.gamma_4ph[:, 1:]
    assert gamma.min() == 0


def test_errors_stay_honest_when_rounds_of_samples_are_pooled(ph3, factors4):
    mesh, points = [5, 5, 4], [7, 31]
    pcp.attach(ph3, fc4=factors4.source, sigma4=0.1, samples="all")
    exact = conductivity(ph3, mesh, grid_points=points).pcp.gamma_4ph
    scores, counts = [], []
    for seed in range(30):
        pcp.attach(ph3, fc4=factors4.source, sigma4=0.1, seed=seed)
        report = conductivity(ph3, mesh, grid_points=points).pcp
        scores.append((report.gamma_4ph - exact) / report.gamma_4ph_error)
        counts.append(report.mean_samples)
    assert min(counts) > 128
    assert np.std(scores) == pytest.approx(1, abs=0.2)
