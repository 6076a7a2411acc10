"""What several test modules share."""

import sys
from itertools import permutations, product
from math import factorial
from pathlib import Path

import h5py
import numpy as np
from phonopy import Phonopy
from scipy import constants

from phono3py_pcp.bridge.convert.harmonic import crystal_of
from phono3py_pcp.formats.factors import Factors
from phono3py_pcp.tensors.fit_record import FitSettings, FitStep, Losses
from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared" / "data"
COMMAND = [sys.executable, "-m", "phono3py_pcp"]


def conductivity(ph3, mesh, temperatures=(300,), init=None, **options):
    ph3.mesh_numbers = mesh
    ph3.init_phph_interaction(**init or {})
    ph3.run_thermal_conductivity(temperatures=temperatures, **options)
    return ph3.thermal_conductivity


def relative(found, expected):
    """Return the largest difference as a share of the largest expected value."""
    assert np.shape(found) == np.shape(expected)
    return np.abs(np.asarray(found) - expected).max() / np.abs(expected).max()


def datasets(path):
    """Return all datasets of an HDF5 file by their full names."""
    found = {}

    def keep(name, item):
        if isinstance(item, h5py.Dataset):
            found[name] = item[()]

    with h5py.File(path) as file:
        file.visititems(keep)
    return found


def random_model(ph3, order, rank, seed, sites=4):
    """Return a model on the sites nearest to the first atom, with the sum rule."""
    crystal, random = crystal_of(ph3.primitive), np.random.default_rng(seed)
    atoms, cells, _ = crystal.neighbours(0, 6.0)
    modes = random.normal(size=(rank, order, sites, 3))
    modes -= modes.mean(axis=2, keepdims=True)
    return PCPModel(crystal, atoms[:sites], cells[:sites], random.normal(size=rank), modes)


def blocks_of(model):
    """Expand a model by its definition, one block at a time."""
    blocks, order = {}, model.order
    for places in product(range(len(model.atoms)), repeat=order):
        cells = model.cells[list(places)] - model.cells[places[0]]
        key = tuple(
            (int(model.atoms[p]), *cell.tolist()) for p, cell in zip(places, cells, strict=True)
        )
        letters = "abcde"[:order]
        formula = "r," + ",".join("r" + letter for letter in letters) + "->" + letters
        for ordering in permutations(range(order)):
            vectors = [model.modes[:, i, place] for i, place in zip(ordering, places, strict=True)]
            blocks[key] = blocks.get(key, 0) + np.einsum(
                formula, model.weights, *vectors
            ) / factorial(order)
    return blocks


def tensor_of(ph3, blocks):
    sites = np.array(list(blocks))
    values = np.array(list(blocks.values()))
    return ForceConstants.from_blocks(
        crystal_of(ph3.primitive), sites[:, :, 0], sites[:, :, 1:], values
    )


def as_factors(model):
    """Wrap a model that no fit has made."""
    history = (FitStep(model.rank, Losses(0.0, 0.0), 0, True, 0.0),)
    return Factors(model, FitSettings(model.rank), history, 1.0, "", 1, np.zeros((4, 3)))


def blocks_in(tensor):
    sites = np.concatenate([tensor.atoms[:, :, None], tensor.cells], axis=2).tolist()
    return {tuple(map(tuple, s)): values for s, values in zip(sites, tensor.values, strict=True)}


def direct_sum(ph3, blocks, mesh, qpoint, temperature, sigma, zone=None):
    """Return γ4 (3 channels, bands) by the golden rule, in SI units, with the phases of sites.

    Given the wave vectors of the `zone`, only normal processes count.
    """
    phonon = Phonopy(ph3.unitcell, ph3.phonon_supercell.supercell_matrix, ph3.primitive_matrix)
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
    width, total = 2e12 * np.pi * sigma, 0
    for q1 in points if zone is None else zone:
        for q2 in points if zone is None else zone:
            if zone is not None and np.abs(zone + qpoint + q1 + q2).sum(axis=1).min() > 1e-9:
                continue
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
