"""Four-phonon rates against a direct sum, and their sampling against the exact sum."""

import crystals
import numpy as np
import pytest
from helpers import as_factors, blocks_of, conductivity, datasets, random_model, relative, tensor_of
from phonopy import Phonopy
from scipy import constants

import phono3py_pcp as pcp

SIGMA, TEMPERATURES = 0.9, [0, 200, 900]


def direct_sum(ph3, blocks, mesh, qpoint, temperature):
    """Return γ4 (3 channels, bands) by the golden rule, in SI units, with the phases of sites."""
    phonon = Phonopy(ph3.unitcell, ph3.supercell_matrix, primitive_matrix="P")
    phonon.force_constants = ph3.fc2
    primitive, sites = phonon.primitive, np.array(list(blocks))
    positions, values = (
        primitive.scaled_positions[sites[..., 0]] + sites[..., 1:],
        np.array(list(blocks.values())),
    )

    def modes(q):
        phonon.run_qpoints([q], with_eigenvectors=True)
        omega = 2e12 * np.pi * phonon.qpoints.frequencies[0]
        vectors = phonon.qpoints.eigenvectors[0].reshape(-1, 3, len(omega))
        vectors = vectors / np.sqrt(primitive.masses * constants.atomic_mass)[:, None, None]
        active = omega > 2e10 * np.pi
        return np.where(active, omega, 1e20), vectors * active

    points = np.array(list(np.ndindex(*mesh))) / mesh
    width, total = 2e12 * np.pi * SIGMA, 0
    for q1 in points:
        for q2 in points:
            quartet = np.array([qpoint, q1, q2, -qpoint - q1 - q2])
            omegas, vectors = zip(*map(modes, quartet), strict=True)
            phases = np.exp(2j * np.pi * (positions * quartet).sum(axis=(1, 2)))
            vertex = (
                values * phases[:, None, None, None, None] * constants.eV / constants.angstrom**4
            )
            for index, vector in enumerate(vectors):
                vertex = np.einsum("ka...,kaj->k...j", vertex, vector[sites[:, index, 0]])
            w0, w1, w2, w3 = np.ix_(*omegas)
            with np.errstate(over="ignore", divide="ignore"):
                n1, n2, n3 = (
                    1 / np.expm1(constants.hbar * w / (constants.k * temperature))
                    for w in (w1, w2, w3)
                )
            channels = [
                (((1 + n1) * (1 + n2) * (1 + n3) - n1 * n2 * n3) / 6, w0 - w1 - w2 - w3),
                ((n1 * (1 + n2) * (1 + n3) - (1 + n1) * n2 * n3) / 2, w0 + w1 - w2 - w3),
                ((n1 * n2 * (1 + n3) - (1 + n1) * (1 + n2) * n3) / 2, w0 + w1 + w2 - w3),
            ]
            strength = np.abs(vertex.sum(axis=0)) ** 2 / (w0 * w1 * w2 * w3)
            terms = [
                strength * factor * np.exp(-0.5 * (gap / width) ** 2) for factor, gap in channels
            ]
            total = total + np.sum(terms, axis=(2, 3, 4)) / (np.sqrt(2 * np.pi) * width)
    return np.pi * constants.hbar**2 / (8 * len(points) ** 2) * total / (4e12 * np.pi)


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
        expected = direct_sum(ph3, blocks, mesh, result.qpoints[3], TEMPERATURES[column])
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
