"""The internals of phono3py that the bridge relies on."""

import inspect
import re

import numpy as np
import pytest
from phono3py import api_phono3py, file_IO
from phono3py.conductivity import (
    calculators,
    factory,
    lbte_init,
    rta_init,
    scattering_solvers,
    velocity_solvers,
)
from phono3py.cui import phono3py_script as script
from phono3py.phonon3.interaction import Interaction

from phono3py_pcp.bridge.hooks.symmetry import LazySymmetry
from phono3py_pcp.bridge.hooks.table import HOOKS


@pytest.mark.parametrize(
    ("function", "parameters"),
    [
        (Interaction.run, "self g_zero"),
        (Interaction.set_grid_point, "self grid_point store_triplets_map"),
        (Interaction.set_phonon_data, "self frequencies eigenvectors bz_grid_addresses"),
        (Interaction.run_phonon_solver, "self grid_points solve_by_rotation"),
        (Interaction._set_fc3, "self fc3 fc3_nonzero_indices"),
        (Interaction._get_all_shortest, "self"),
        (Interaction._allocate_phonon, "self"),
        (factory.conductivity_calculator, "interaction temperatures sigmas method grid_points"),
        (calculators.RTACalculator._iterate_grid_points, "self on_grid_point"),
        (calculators.LBTECalculator._iterate_grid_points, "self on_grid_point"),
        (calculators.RTACalculator._get_grid_point_indices, "self"),
        (scattering_solvers.RTAScatteringSolver.compute, "self grid_point averaged_pp_interaction"),
        (scattering_solvers.RTAScatteringSolver._requires_full_gamma_path, "self"),
        (velocity_solvers.GroupVelocitySolver._get_gv_at_bz_grid_points, "self bz_gps"),
        (script._get_run_mode, "settings args"),
        (script.get_cell_info, "settings cell_filename"),
        (script.load_fc2_and_fc3, "ph3py fc3_filename fc2_filename read_fc3 read_fc2"),
        (script._produce_force_constants, "ph3py settings"),
    ],
)
def test_leading_parameters(function, parameters):
    expected = parameters.split()
    assert list(inspect.signature(function).parameters)[: len(expected)] == expected


def test_borrowed_names_are_where_phono3py_looks_them_up():
    assert api_phono3py.Interaction is Interaction
    assert rta_init.conductivity_calculator is lbte_init.conductivity_calculator
    source = inspect.getsource(file_IO)
    assert source.count("h5py.File(") == source.count("with h5py.File(") > 0


@pytest.mark.parametrize("name", HOOKS)
def test_each_hook_is_a_name_that_phono3py_uses(name):
    for owner in HOOKS[name].owners:
        bases = owner.__mro__[:-1] if isinstance(owner, type) else [owner]
        assert re.search(rf"\b{name}\b", "".join(map(inspect.getsource, bases)))


def test_a_run_leaves_phono3py_as_it_was(folder, command):
    modules = api_phono3py, file_IO, script, rta_init, lbte_init
    before = [dict(vars(module)) for module in modules]
    command("phono3py.yaml --mesh 3 3 2 --br --ts 300 --pcp-rank full")
    for module, names in zip(modules, before, strict=True):
        assert {k: v for k, v in vars(module).items() if k != "__warningregistry__"} == {
            k: v for k, v in names.items() if k != "__warningregistry__"
        }


def test_the_lazy_symmetry_is_phonopys(ph3):
    lazy = LazySymmetry(ph3.supercell)
    assert "_atomic_permutations" not in vars(lazy)
    assert np.array_equal(lazy.get_map_operations(), ph3.symmetry.get_map_operations())
    assert np.array_equal(lazy.atomic_permutations, ph3.symmetry.atomic_permutations)
