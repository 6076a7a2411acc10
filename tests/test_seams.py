"""The internals of phono3py that the bridge relies on, and the direction of our own imports."""

import ast
import inspect

import pytest
from helpers import ROOT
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

LAYERS = ["tensors", "formats", "fitting", "scattering", "bridge", "analysis", "cli"]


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
        (calculators.RTACalculator._finalize, "self"),
        (calculators.RTACalculator._build_grid_point_aggregates, "self"),
        (scattering_solvers.RTAScatteringSolver.compute, "self grid_point averaged_pp_interaction"),
        (scattering_solvers.RTAScatteringSolver._requires_full_gamma_path, "self"),
        (velocity_solvers.GroupVelocitySolver._get_gv_at_bz_grid_points, "self bz_gps"),
        (script._read_phono3py_settings, "args argparse_control log_level"),
        (script._get_run_mode, "settings args"),
        (script.get_cell_info, "settings cell_filename"),
        (script._load_dataset_and_phonon_dataset, "ph3py"),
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


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    found = [
        name for path in (ROOT / "phono3py_pcp" / layer).glob("*.py") for name in imports(path)
    ]
    later = LAYERS[LAYERS.index(layer) + 1 :]
    assert [name for name in found if name[0] == "phono3py_pcp" and name[1] in later] == []
    if layer != "bridge":
        assert {".".join(name) for name in found if name[0] in ("phono3py", "phonors")} <= {
            "phono3py.Phono3py"
        }
