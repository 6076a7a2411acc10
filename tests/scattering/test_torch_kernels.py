"""The torch kernels against the numba kernels, on each device that is present."""

import crystals
import numpy as np
import pytest
import torch
from helpers import conductivity, relative
from torch._subclasses.fake_tensor import FakeTensorMode

import phono3py_pcp as pcp
from phono3py_pcp.bridge.convert.grid import integration_of
from phono3py_pcp.scattering import torch_vertex
from phono3py_pcp.scattering.sampled import torch_kernels
from phono3py_pcp.scattering.sampled.tuples import BandPattern, sampled_tuples
from phono3py_pcp.scattering.triplets.delta import build_delta_tables
from phono3py_pcp.scattering.triplets.kernel import Triplets
from phono3py_pcp.scattering.triplets.torch_kernel import TorchTripletKernel

CUDA = pytest.param(
    "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
)
MESH, TEMPERATURES = [4, 4, 3], [0, 40, 300]


@pytest.fixture(params=["torch-cpu", "single precision", CUDA])
def device(request, monkeypatch):
    if request.param != "single precision":
        return request.param
    monkeypatch.setitem(torch_vertex.TorchBackend.__init__.__kwdefaults__, "double", False)
    return "torch-cpu"


@pytest.mark.parametrize("compressed", [True, False])
def test_rates_of_both_orders(ph3, factors3, factors4, device, compressed):
    tensors = [factors if compressed else factors.source for factors in (factors3, factors4)]
    ph3.sigmas, ph3.sigma_cutoff = [None, 0.2], 2.0
    results = []
    for name in "cpu", device:
        pcp.attach(ph3, tensors[0], fc4=tensors[1], samples=32, tolerance=None, device=name)
        results.append(conductivity(ph3, MESH, TEMPERATURES, is_N_U=True))
    expected, found = results
    assert relative(found.gamma, expected.gamma) < 1e-4
    assert relative(found.get_gamma_N_U()[0], expected.get_gamma_N_U()[0]) < 1e-4
    assert max(map(relative, found.pcp.gamma_4ph, expected.pcp.gamma_4ph)) < 1e-3


def test_degenerate_weights_and_the_dense_vertex(device):
    ph3, init = crystals.build("cubic"), {"average_degenerate_weights": True}
    expected = conductivity(ph3, [4, 4, 4], init=init, is_full_pp=True)
    pcp.attach(ph3, "full", device=device)
    assert relative(conductivity(ph3, [4, 4, 4], init=init).gamma, expected.gamma) < 1e-4
    dense = conductivity(ph3, [4, 4, 4], init=init, is_full_pp=True)
    assert relative(dense.averaged_pp_interaction, expected.averaged_pp_interaction) < 1e-4


@pytest.mark.parametrize("name", [CUDA])
def test_fit_on_a_gpu(ph3, factors3, name):
    assert pcp.compress(ph3, rank=18, device=name).losses.thermal < 1.3 * factors3.losses.thermal


@pytest.mark.parametrize("compressed", [True, False])
def test_nothing_is_left_on_the_host_or_read_back_within_a_batch(
    ph3, factors3, factors4, monkeypatch, compressed
):
    """Fake tensors raise on mixing devices, and on any reading of a value."""
    monkeypatch.setattr(torch_vertex, "_BATCH_NUMBERS_ON_GPU", 2**18)  # several batches
    monkeypatch.setattr(torch_vertex, "torch_device", torch.device)
    ph3.mesh_numbers = MESH
    ph3.init_phph_interaction(average_degenerate_weights=True)
    ph3.run_phonon_solver()
    integration = integration_of(ph3.phph_interaction, np.array([300.0]), [None, 0.2], 3.0, False)
    mesh, bands = integration.mesh, np.arange(6)
    third, fourth = (
        factors.model if compressed else factors.source for factors in (factors3, factors4)
    )
    points, weights = mesh.find_triplets(5)
    triplets = Triplets(points, 1.0 * weights, 0 * weights, mesh.distinct.ids[points[:, 1:]])
    tuples = next(sampled_tuples(mesh, 5, 4, 2, np.random.default_rng(0)))
    pattern = BandPattern.of(4, 6, 5, 4)
    with FakeTensorMode(allow_non_fake_inputs=True):
        kernel = TorchTripletKernel(third, mesh, "meta")
        results = [
            kernel.coefficients(
                shell, triplets, bands, np.ones((1, 6)), (1, len(mesh.distinct.values), 6)
            )
            for broadening in integration.broadenings
            for shell in build_delta_tables(mesh, broadening, 6.0)
        ]
        kind = torch_kernels.TorchModelVertex if compressed else torch_kernels.TorchTensorVertex
        strengths = kind(fourth, mesh, "meta").at(5, bands)(tuples, pattern)
        shell = torch_kernels.TorchGaussianShell(4, integration, None, "meta")
        results.append(shell.sums(strengths, tuples, pattern, bands, 32))
        with pytest.raises(RuntimeError, match="device"):
            results[0] + torch.ones(results[0].shape)
    assert [result.device.type for result in results] == ["meta"] * 3


def test_an_absent_device_is_named(ph3):
    with pytest.raises(pcp.PCPError, match="cuda:99 is not available"):
        pcp.attach(ph3, "full", device="cuda:99")
