"""Five-phonon rates of a tensor of bonds, whose vertex has a closed form."""

from itertools import product
from math import factorial

import crystals
import numpy as np
import pytest
from helpers import conductivity, datasets, relative, tensor_of
from phonopy import Phonopy
from scipy import constants

import phono3py_pcp as pcp

CUTOFF, STIFFNESS, SIGMA = 3.0, -400.0, 2.0
pytestmark = pytest.mark.filterwarnings("ignore:The error of kappa was not checked")


def fc5_of(ph3):
    return tensor_of(ph3, crystals.stretch_blocks(ph3, 5, CUTOFF, STIFFNESS))


def direct_sum(ph3, mesh, qpoint, temperature):
    """Return γ5 (channels, bands) by the golden rule, in SI units."""
    phonon = Phonopy(ph3.unitcell, ph3.supercell_matrix, ph3.primitive_matrix)
    phonon.force_constants, primitive = ph3.fc2, phonon.primitive
    firsts, seconds, directions = map(np.array, zip(*crystals.bonds(ph3, CUTOFF), strict=True))

    def modes(q):
        """Return ω, and by how much each mode stretches each bond, over √ω."""
        phonon.run_qpoints([q], with_eigenvectors=True)
        omega, positions = 2e12 * np.pi * phonon.qpoints.frequencies[0], primitive.scaled_positions
        u = phonon.qpoints.eigenvectors[0].reshape(-1, 3, len(omega))
        u = (
            u
            * (
                np.exp(2j * np.pi * positions @ q)
                / np.sqrt(primitive.masses * constants.atomic_mass)
            )[:, None, None]
        )
        moved = (
            u[seconds[:, 0]] * np.exp(2j * np.pi * seconds[:, 1:] @ q)[:, None, None] - u[firsts]
        )
        active = omega > 2e10 * np.pi
        omega = np.where(active, omega, 1e20)
        return omega, np.einsum("ba,baj->bj", directions, moved) * active / np.sqrt(omega)

    points, width = np.array(list(np.ndindex(*mesh))) / mesh, 2e12 * np.pi * SIGMA
    total, table = np.zeros((5, 6)), {}
    for partners in product(points, repeat=3):
        wave_vectors = [qpoint, *partners, -qpoint - np.sum(partners, axis=0)]
        keys = [tuple(np.round(q, 9)) for q in wave_vectors]
        omegas, stretches = zip(
            *(table.get(k) or table.setdefault(k, modes(np.array(k))) for k in keys), strict=True
        )
        vertex = np.einsum("ba,bc,bd,be,bf->acdef", *stretches) * STIFFNESS / 2  # both ends
        strength = np.abs(vertex * constants.eV / constants.angstrom**5) ** 2
        own, *others = np.ix_(*omegas)
        with np.errstate(over="ignore"):
            ns = [1 / np.expm1(constants.hbar * w / (constants.k * temperature)) for w in others]
        for emitted in product((0, 1), repeat=4):
            gap, forward, backward = own, 1, 1
            for w, n, bit in zip(others, ns, emitted, strict=True):
                gap, forward, backward = (
                    gap - (2 * bit - 1) * w,
                    forward * (n + bit),
                    backward * (n + 1 - bit),
                )
            delta = np.exp(-0.5 * (gap / width) ** 2) / (np.sqrt(2 * np.pi) * width)
            total[4 - sum(emitted)] += (strength * (forward - backward) * delta).sum(
                axis=(1, 2, 3, 4)
            )
    return (
        np.pi
        * constants.hbar**3
        / (16 * factorial(4) * len(points) ** 3)
        * total[:4]
        / (4e12 * np.pi)
    )


@pytest.mark.parametrize("device", ["cpu", "torch-cpu"])
def test_exact_sum_equals_the_golden_rule(device):
    ph3, mesh = crystals.build("triclinic"), [3, 2, 1]
    pcp.attach(ph3, fc5=fc5_of(ph3), sigma4=SIGMA, samples="all", device=device)
    result = conductivity(ph3, mesh, [500], write_kappa=True)
    file = datasets("kappa-m321.hdf5")
    expected = direct_sum(ph3, mesh, result.qpoints[-1], 500)
    assert max(map(relative, file["gamma_5ph_channels"][:, 0, -1], expected)) < 1e-4
    assert relative(file["gamma_3ph"] + file["gamma_5ph"], file["gamma"]) < 1e-12


def test_rates_grow_as_the_cube_of_the_temperature():
    ph3 = crystals.build("triclinic")
    pcp.attach(ph3, fc5=fc5_of(ph3), samples=64, sigma4=0.1)
    gamma = conductivity(ph3, [4, 4, 4], [10_000, 20_000], grid_points=[5]).pcp.linewidths[5].gamma
    assert gamma[0, 1] / gamma[0, 0] == pytest.approx(8, rel=0.01)


@pytest.mark.parametrize("compressed", [False, True])
def test_error_bars_cover_the_exact_sum_as_often_as_they_should(compressed):
    ph3, options = crystals.build("triclinic"), {"mesh": [3, 3, 2], "grid_points": [1, 4]}
    tensor, scores = fc5_of(ph3), []
    pcp.attach(ph3, fc5=tensor, samples="all", sigma4=0.4)
    exact = conductivity(ph3, **options).pcp.linewidths[5].gamma
    if compressed:
        tensor = pcp.compress(ph3, tensor, rank=2, cutoff=CUTOFF)
        assert tensor.losses.thermal > 0.02
    for seed in range(25):
        pcp.attach(ph3, fc5=tensor, samples=512, sigma4=0.4, seed=seed)
        found = conductivity(ph3, **options).pcp.linewidths[5]
        scores.append((found.gamma - exact) / found.error)
    assert 0.88 <= np.mean(np.abs(scores) <= 2) <= 0.99
    assert abs(np.mean(scores)) < 0.35


def test_the_command_takes_text_of_fifth_order_and_plans_all_three(folder, ph3, command):
    pcp.export(ph3, fc5_of(ph3), "FORCE_CONSTANTS_5TH")
    line = "phono3py.yaml --br --ts 900 --mesh 3 3 2 --pcp-rank auto --fc4 fc4.hdf5"
    line += " --fc5 FORCE_CONSTANTS_5TH"
    command(f"{line} --pcp-samples all")
    exact = datasets("kappa-m332.hdf5")
    assert "Five-phonon rates" in command(line).out
    found = datasets("kappa-m332.hdf5")
    assert found["gamma_5ph_error"].any()
    assert abs(found["kappa"][0, 0] / exact["kappa"][0, 0] - 1) <= found["pcp/kappa_error"][0, 0]
    command("compress phono3py.yaml --fc5 FORCE_CONSTANTS_5TH --pcp-rank5 8 --pcp-cutoff 3")
    assert "fc5" in command("inspect phono3py.yaml pcp-fc5.hdf5 --no-curve --terms 1").out
    command("export phono3py.yaml --fc5 FORCE_CONSTANTS_5TH --output again.gz")
    assert pcp.compress(ph3, "again.gz", rank="full").distance_from(fc5_of(ph3)) < 1e-9
