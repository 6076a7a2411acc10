"""The fit: its objective, what it recovers, and what it reports."""

import crystals
import numpy as np
import pytest
import torch
from helpers import blocks_of, random_model, tensor_of

import phono3py_pcp as pcp
from phono3py_pcp.bridge.convert.harmonic import own_fc3, phonon_solver
from phono3py_pcp.compression import norm, target
from phono3py_pcp.compression.basis import build_bases
from phono3py_pcp.compression.metric import build_metric
from phono3py_pcp.compression.objective import Objective
from phono3py_pcp.compression.stage import Stage
from phono3py_pcp.compression.support import choose_radius, supports_around_atoms
from phono3py_pcp.tensors.expansion import expand
from phono3py_pcp.tensors.fit_record import FitSettings


def objective_and_modes(ph3, tensor, penalty):
    metric = build_metric(tensor.crystal, np.array([4, 4, 3]), phonon_solver(ph3))
    supports = supports_around_atoms(tensor.crystal, 3.0)
    bases = build_bases(supports, metric, sum_rule=True, penalty=penalty)
    targets = target.build_targets(tensor, metric, bases, torch.zeros(0, dtype=torch.float64))
    shape = (max(t.dimension for t in targets), tensor.order, 3)
    modes = torch.from_numpy(np.random.default_rng(0).normal(0, 0.2, shape))
    return Objective(metric, bases, targets, [2, 1]), modes


@pytest.mark.parametrize(("order", "penalty"), [(3, 0.0), (3, 0.3), (4, 0.3)])
def test_gradient_equals_finite_differences(ph3, order, penalty):
    objective, modes = objective_and_modes(
        ph3, tensor_of(ph3, crystals.lattice_blocks(ph3, order)), penalty
    )
    step = torch.from_numpy(np.random.default_rng(1).normal(0, 1e-6, modes.shape))
    difference = (objective(modes + step).value - objective(modes - step).value) / 2
    assert float((objective(modes).gradient * step).sum()) == pytest.approx(difference, rel=1e-6)


def test_target_is_the_same_however_little_memory_it_is_built_in(ph3, monkeypatch):
    objective, modes = objective_and_modes(ph3, own_fc3(ph3), 0.0)
    monkeypatch.setattr(target, "_SHARED_ENTRIES", 2000)
    frugal, _ = objective_and_modes(ph3, own_fc3(ph3), 0.0)
    assert frugal(modes).value == pytest.approx(objective(modes).value, rel=1e-10)


@pytest.mark.parametrize("penalty", [0.0, 0.3])
def test_gradient_is_the_same_in_batches_of_terms(ph3, penalty, monkeypatch):
    objective, modes = objective_and_modes(ph3, own_fc3(ph3), penalty)
    monkeypatch.setattr(norm, "_BATCH_ENTRIES", 1500)  # two terms, then one
    batched, whole = objective_and_modes(ph3, own_fc3(ph3), penalty)[0](modes), objective(modes)
    assert torch.allclose(batched.gradient, whole.gradient, rtol=1e-9, atol=1e-12)
    assert torch.allclose(batched.curvature, whole.curvature, rtol=1e-9, atol=1e-12)


def test_terms_are_unchanged_when_a_larger_support_starts_from_them(ph3):
    tensor = own_fc3(ph3)
    supports = supports_around_atoms(tensor.crystal, 4.5)
    draft, final = (
        Stage(
            tensor,
            [support.within(radius) for support in supports],
            build_metric(tensor.crystal, np.array(mesh), phonon_solver(ph3)),
            FitSettings(),
            torch.zeros(0, dtype=torch.float64),
        )
        for radius, mesh in ((3.0, [3, 3, 2]), (4.5, [4, 4, 3]))
    )
    draft.add_terms(3, 1.0, np.random.default_rng(0))
    final.start_from(draft)
    assert len(final.vectors) > len(draft.vectors)
    assert expand(draft.model()).distance_from(expand(final.model())) < 1e-9


@pytest.mark.parametrize(
    ("order", "options"),
    [
        (3, {}),
        (3, {"metric": "frobenius"}),
        (3, {"metric": "frobenius", "penalty": 1.0}),
        (3, {"sum_rule": False}),
        (4, {}),
        (5, {}),
    ],
)
def test_a_tensor_of_low_rank_is_recovered(order, options):
    ph3 = crystals.build("triclinic")
    model = random_model(ph3, order, rank=2 if order < 5 else 1, seed=3, sites=3)
    tensor = tensor_of(ph3, blocks_of(model))
    factors = pcp.compress(ph3, tensor, rank=6, cutoff=None if order < 5 else 2.75, **options)
    assert tensor.distance_from(expand(factors.model)) < 5e-3
    assert max(factors.losses.thermal, factors.losses.frobenius) < 5e-3


def test_reported_frobenius_loss_is_that_of_the_expanded_tensor(factors3):
    exact = factors3.source.distance_from(expand(factors3.model))
    assert factors3.losses.frobenius == pytest.approx(exact, rel=0.03)
    assert (
        factors3.compression_factor == np.count_nonzero(np.abs(factors3.source.values) > 1e-9) / 18
    )


def test_each_metric_wins_by_its_own_measure(ph3):
    thermal, frobenius = (
        pcp.compress(ph3, rank=8, metric=m).losses for m in ("thermal", "frobenius")
    )
    assert thermal.thermal < frobenius.thermal
    assert frobenius.frobenius < thermal.frobenius


def test_penalty_lowers_the_error_of_the_deformation_potential():
    ph3 = crystals.build("tetragonal", supercell=[3, 3, 3])
    without, with_penalty = (
        pcp.inspect(
            ph3, pcp.compress(ph3, rank=8, metric="frobenius", penalty=penalty), curve=False
        )
        for penalty in (0.0, 10.0)
    )
    errors = [found.baselines.deformation_potential_error for found in (without, with_penalty)]
    assert errors[1] < 0.7 * errors[0]


def test_sum_rule_holds_unless_it_is_lifted(ph3, factors3):
    assert np.abs(factors3.model.modes.sum(axis=2)).max() < 1e-10
    assert np.abs(pcp.compress(ph3, rank=4, sum_rule=False).model.modes.sum(axis=2)).max() > 1e-3


def test_seed_decides_the_factors(ph3):
    first, again, other = (pcp.compress(ph3, rank=3, seed=seed).model.modes for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert np.abs(first - other).max() > 0.01


def test_support_follows_the_range_of_the_tensor():
    ph3 = crystals.build("cubic", supercell=[3, 3, 3])
    assert choose_radius(own_fc3(ph3)) == pytest.approx(5.4 / np.sqrt(2))
    ph3.bond_cutoff = 3.0
    assert choose_radius(tensor_of(ph3, crystals.lattice_blocks(ph3, 3))) == pytest.approx(
        5.4 * np.sqrt(3) / 4
    )


def test_automatic_rank_grows_until_the_fit_is_good(capsys):
    factors = pcp.compress(crystals.build("cubic", supercell=[3, 3, 3]))
    losses = [step.losses.thermal for step in factors.history]
    assert len(losses) > 1
    assert losses == sorted(losses, reverse=True)
    assert losses[-1] <= 0.025 < losses[-2]
    table = capsys.readouterr().out.split("compression factor")[1].splitlines()[1:]
    assert [int(line.split()[0]) for line in table] == [step.rank for step in factors.history]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 0}, "rank must be"),
        ({"rank": 2.5}, "rank must be"),
        ({"rank": 10**6}, "from 1 to 4096"),
        ({"metric": "l2"}, "thermal or frobenius"),
        ({"cutoff": 0.5}, "reaches no neighbour"),
        ({"cutoff": float("nan")}, "positive length"),
        ({"cutoff": 29.0}, "GB of memory"),
        ({"cutoff": 1e6}, "limited to 30"),
        ({"seed": -1}, "seed must be"),
        ({"penalty": 1, "sum_rule": False}, "needs the sum rule"),
        ({"device": "cuda:99"}, "not available"),
        ({"device": "abacus"}, "no device"),
    ],
)
def test_bad_settings_are_refused(ph3, options, message):
    with pytest.raises(pcp.PCPError, match=message):
        pcp.compress(ph3, **{"rank": 4} | options)
