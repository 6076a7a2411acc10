"""The stated error of κ, rebuilt from phono3py's own κ of each mode."""

import warnings

import crystals
import numpy as np
import pytest
from helpers import conductivity

import phono3py_pcp as pcp


def test_sampling_of_both_orders_enters_the_bound_beside_isotopes_and_boundaries(ph3, factors4):
    pcp.attach(ph3, "full", fc4=factors4.source, samples=32, samples3=100)
    options = {"mass_variances": [0.01, 0.02], "boundary_mfp": 0.05}
    ph3.sigmas = [0.1]
    result = conductivity(ph3, [10, 10, 9], **options)
    report, speeds = result.pcp, np.linalg.norm(result.group_velocities, axis=2)
    gamma = result.gamma[0, 0] + result.gamma_isotope[0] + speeds * 1e-4 / (4 * np.pi * 0.05)
    slopes = result.mode_kappa[0, 0, ..., 2] / gamma.clip(min=1e-30)
    slopes /= result.mode_kappa[0, 0, ..., 2].sum()
    third, fourth = (
        ((slopes * report.linewidths[n].error[0, 0]).sum(axis=1) ** 2).sum() for n in (3, 4)
    )
    assert third > 0.01 * fourth > 0
    assert report.kappa_sampling_error[0, 0, 2] == pytest.approx(np.sqrt(third + fourth), rel=1e-6)
    assert report.kappa_error[0, 0, 2] >= 2 * report.kappa_sampling_error[0, 0, 2]


def test_some_bands_give_no_error_of_kappa(ph3, factors3):
    pcp.attach(ph3, factors3).band_indices = [[0, 1]]
    with pytest.warns(pcp.PCPWarning, match="only some grid points or bands"):
        assert conductivity(ph3, [4, 4, 3]).pcp.kappa_error is None


def test_modes_with_almost_no_rate_that_carry_kappa_are_named():
    ph3 = pcp.attach(crystals.build("one atom"))
    with warnings.catch_warnings(action="error", category=pcp.PCPWarning):
        usual = conductivity(ph3, [8, 8, 8], boundary_mfp=1e6).kappa[0, 0, 0]
    ph3.sigmas = [0.05]
    with pytest.warns(pcp.PCPWarning, match="almost no rate") as caught:
        result = conductivity(ph3, [8, 8, 8], boundary_mfp=1e6)
    assert result.kappa[0, 0, 0] > 10 * usual
    row, band = np.unravel_index(result.mode_kappa[0, 0, ..., 0].argmax(), result.frequencies.shape)
    assert f"K: band {band + 1} at grid point {result.grid_points[row]} " in str(caught[0].message)
