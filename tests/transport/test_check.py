"""The self-check, against κ from phono3py."""

from dataclasses import replace

import crystals
import numpy as np
import pytest
from helpers import conductivity

import phono3py_pcp as pcp
from phono3py_pcp.transport.check import check

MESH, TEMPERATURES = [9, 9, 8], [0, 100, 300, 1000]


@pytest.fixture(scope="module")
def exact():
    return conductivity(crystals.build("tetragonal", nac=True), MESH, TEMPERATURES, is_isotope=True)


def errors(result, exact):
    return np.abs(result.kappa[:, 1:, :3] / exact.kappa[:, 1:, :3] - 1)


@pytest.mark.parametrize("tolerance", [0.01, 0.002])
@pytest.mark.parametrize("seed", range(3))
def test_error_is_inside_the_bound_and_the_bound_inside_the_tolerance(
    ph3, factors3, exact, tolerance, seed
):
    pcp.attach(ph3, factors3, tolerance=tolerance, seed=seed)
    result = conductivity(ph3, MESH, TEMPERATURES, is_isotope=True)
    assert (errors(result, exact) <= result.pcp.kappa_error[:, 1:] + 1e-6).all()
    assert result.pcp.kappa_error.max() <= tolerance


def test_recomputed_modes_are_exact_and_the_others_are_not(ph3, factors3, exact):
    result = conductivity(pcp.attach(ph3, factors3), MESH, TEMPERATURES)
    gaps = np.abs(result.gamma - exact.gamma)[0, 2] / exact.gamma[0, 2].clip(min=1e-9)
    recomputed = result.pcp.recomputed
    assert 0 < recomputed.mean() < 1
    assert gaps[recomputed].max() < 1e-4 < np.median(gaps[~recomputed])


def test_a_poor_fit_ends_within_the_tolerance_and_says_so(ph3, exact):
    poor = pcp.compress(ph3, rank=4)
    pure = conductivity(pcp.attach(ph3, poor, tolerance=None), MESH, TEMPERATURES, is_isotope=True)
    checked = conductivity(pcp.attach(ph3, poor), MESH, TEMPERATURES, is_isotope=True)
    assert errors(checked, exact).max() < 0.01 < 0.1 < errors(pure, exact).max()
    assert "a higher rank would be faster" in str(checked.pcp)
    assert pure.pcp.kappa_error is None
    assert "NOT CHECKED: the tolerance is off" in str(pure.pcp)


def test_loaded_factors_are_checked_by_the_fc3_that_they_were_fitted_to(ph3, factors3):
    factors3.save("factors.hdf5")
    assert conductivity(pcp.attach(ph3, pcp.load("factors.hdf5")), [5, 5, 4]).pcp.recomputed.any()
    ph3.fc3 = 1.1 * ph3.fc3
    with pytest.warns(pcp.PCPWarning, match="not fitted to the fc3 at hand"):
        pcp.attach(ph3, pcp.load("factors.hdf5"))
    with pytest.warns(pcp.PCPWarning, match="without the tensor"):
        assert conductivity(ph3, [5, 5, 4]).pcp.kappa_error is None


def test_a_few_grid_points_cannot_be_checked(ph3, factors3):
    with pytest.warns(pcp.PCPWarning, match="only some grid points"):
        result = conductivity(pcp.attach(ph3, factors3), [5, 5, 4], grid_points=[1, 7])
    assert result.pcp.recomputed is None


def test_the_direct_solution_reports_the_error_of_its_vertex(ph3):
    mesh, poor = [5, 5, 4], pcp.compress(ph3, rank=6)
    exact = conductivity(ph3, mesh).kappa[..., :3]
    pure = conductivity(pcp.attach(ph3, poor, tolerance=None), mesh).kappa[..., :3]
    with pytest.warns(pcp.PCPWarning, match="direct solution is not corrected"):
        report = conductivity(pcp.attach(ph3, poor), mesh, is_LBTE=True).pcp
    assert report.kappa_error is None
    assert report.kappa_rta_error == pytest.approx(pure / exact - 1, abs=0.015)


def test_the_bound_holds_for_nearly_every_seed_where_errors_have_heavy_tails(ph3):
    report = conductivity(pcp.attach(ph3, "full"), [12, 12, 10]).pcp
    exact, transport, covered = report.linewidths[3], report.calculation.transport, 0
    for seed in range(200):
        errors = 0.03 * np.random.default_rng(seed).standard_t(4, exact.samples.shape)
        model = replace(exact, parts=exact.parts * np.exp(errors))
        found = check(model, 0.0, lambda _: exact, report.calculation, 0.01, seed)
        error = transport.kappa(found.linewidths.gamma) / transport.kappa(exact.gamma) - 1
        covered += (np.abs(error) <= found.bound).all()
    assert covered >= 198
