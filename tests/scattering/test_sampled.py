"""The sampler of any order, against the three-phonon kernel and against its own exact sum."""

from types import SimpleNamespace

import crystals
import numpy as np
import pytest
from helpers import random_model, relative

import phono3py_pcp as pcp
from phono3py_pcp.bridge.convert.grid import integration_of
from phono3py_pcp.phonons import mesh as mesh_module
from phono3py_pcp.scattering.coupling import Coupling
from phono3py_pcp.scattering.linewidths import Request
from phono3py_pcp.scattering.sampled import rates as sampled
from phono3py_pcp.scattering.sampled.rates import SampledRates
from phono3py_pcp.scattering.sampled.thin_shell import ThinShellRates
from phono3py_pcp.scattering.sampled.tuples import BandPattern, sampled_tuples
from phono3py_pcp.scattering.triplets.rates import TripletRates, kernel_for


def prepared(ph3, numbers, sigmas=(None,), **init):
    ph3.mesh_numbers = numbers
    ph3.init_phph_interaction(**init)
    ph3.run_phonon_solver()
    kelvins = np.array([30.0, 400.0])
    return integration_of(ph3.phph_interaction, kelvins, sigmas, None, True, (3, 4))


@pytest.mark.parametrize("device", [None, "torch-cpu"])
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    ("name", "numbers", "options"),
    [("helix", [5, 5, 3], {}), ("five atoms", [3, 3, 3], {}), ("cubic", 14.0, {"use_grg": True})],
)
def test_all_triplets_give_the_sum_of_the_fused_kernel(name, numbers, options, compressed, device):
    ph3 = crystals.build(name, **options)
    integration = prepared(ph3, numbers, [None, 0.2], average_degenerate_weights=name != "helix")
    tensor = random_model(ph3, 3, 9, 0) if compressed else pcp.compress(ph3, rank="full")
    bands = tuple(range(integration.mesh.num_bands))
    fused = TripletRates(kernel_for(tensor, integration.mesh, None), integration)
    rates = SampledRates(Coupling(tensor), integration, device=device)
    for request in Request(1, bands), Request(7, bands[2:4]):
        found, expected = (own([request])[0] for own in (rates, fused))
        # A random model lacks the symmetry, so it shows that the same triplet stands for a star.
        assert relative(found.gamma, expected.gamma) < 2e-5
        assert relative(found.parts, expected.parts) < 2e-5


@pytest.mark.parametrize(
    ("name", "numbers", "options", "shared"),
    [
        ("helix", [5, 5, 3], {}, False),
        ("tetragonal", [6, 6, 5], {"nac": True}, True),
        ("triclinic", [4, 5, 3], {}, False),
        ("cubic", 18.0, {"use_grg": True}, False),
    ],
)
def test_a_thin_shell_gives_that_sum_too(name, numbers, options, shared, monkeypatch):
    monkeypatch.setattr(mesh_module, "_DENSE_MESH", 0)
    ph3 = pcp.attach(crystals.build(name, **options))
    ph3.mesh_numbers = numbers
    ph3.init_phph_interaction(average_degenerate_weights=shared, symmetrize_tetrahedra=shared)
    ph3.run_thermal_conductivity(temperatures=[30, 400], is_N_U=True)
    report = ph3.thermal_conductivity.pcp
    integration, expected = report.calculation.integration, report.linewidths[3]
    assert integration.mesh.holds_stars_only
    rates = ThinShellRates(pcp.compress(ph3, rank="full"), integration, 0)
    bands = tuple(range(integration.mesh.num_bands))
    for row in 1, -3:
        point, exact = report.calculation.grid_points[row], expected.of_points([row])
        whole, sample = rates([Request(point, bands), Request(point, bands, 2**15)])
        assert relative(whole.parts, exact.parts) < 2e-5
        assert (
            np.abs(sample.gamma - exact.gamma) <= 4 * sample.error + 1e-6 * exact.gamma.max()
        ).all()
        assert sample.median_noise < 0.01


@pytest.mark.parametrize("order", [3, 4])
def test_a_few_bands_of_each_tuple_leave_no_bias(order, monkeypatch):
    monkeypatch.setattr(sampled, "_MOST_LAST_BANDS", 4)
    monkeypatch.setattr(sampled, "DRAW_VARIANCE", 1)
    ph3 = crystals.build("helix")
    integration, bands = prepared(ph3, [3, 3, 3]), tuple(range(9))
    tensor = pcp.compress(ph3, None if order == 3 else crystals.fc4_array(ph3), rank="full")
    rates = SampledRates(Coupling(tensor), integration, sigma=0.4)
    assert rates.pattern.share(9) < 0.3
    exact, found = (rates([Request(4, bands, samples)])[0] for samples in (0, 2**15))
    counted = exact.gamma > 0.01 * exact.gamma.max()
    scores = (found.gamma - exact.gamma)[counted] / found.error[counted]
    assert np.abs(scores).max() < 4
    assert found.median_noise < 0.03


@pytest.mark.parametrize(("bands", "draws", "last"), [((2, 3), 1, 9), (tuple(range(9)), 5, 4)])
def test_the_vertex_of_large_cells_equals_that_of_small_ones(bands, draws, last, monkeypatch):
    ph3, found = crystals.build("helix"), []
    integration, tensor = prepared(ph3, [5, 5, 3]), pcp.compress(ph3, rank="full")
    for least in 0, 1000:
        monkeypatch.setattr(sampled, "_LARGE_CELL", least)
        rates = SampledRates(Coupling(tensor), integration)
        assert isinstance(rates._vertex, sampled.LargeCellVertex) == (least == 0)
        rates.pattern = BandPattern.of(3, 9, draws, last)
        found.append(rates([Request(7, bands, 96)])[0].parts)
    assert relative(*found) < 1e-5


def test_torch_takes_the_same_few_bands(ph3, factors4):
    integration, found = prepared(ph3, [4, 4, 3]), []
    for device in None, "torch-cpu":
        rates = SampledRates(Coupling(factors4.model, factors4.source), integration, device=device)
        rates.pattern = BandPattern.of(4, 6, 5, 4)
        found.append(rates([Request(4, (0, 1, 2, 3, 4), 96)])[0].parts)
    assert relative(*found) < 1e-4


def test_tuples_conserve_momentum_where_their_count_and_indices_pass_32_bits():
    shape = np.array([2000, 1500, 1800])  # 5.4e9 points, 1.6e29 tuples
    first_image = SimpleNamespace(take=lambda indices: indices)
    mesh = SimpleNamespace(shape=shape, addresses=np.array([[-7, 3, 900]]), first_image=first_image)
    points = next(sampled_tuples(mesh, 0, 5, 300, np.random.default_rng(0))).points[:, 1:]
    addresses = np.stack(np.unravel_index(points, shape[::-1])[::-1], axis=-1)
    assert points.max() > 2**32
    assert not ((addresses.sum(axis=1) + mesh.addresses) % shape).any()
    assert (addresses / shape).mean(axis=0) == pytest.approx(0.5, abs=0.01)
