"""compare, converge and inspect."""

import json
import shutil
from pathlib import Path

import crystals
import numpy as np
import pytest
from helpers import conductivity, datasets
from matplotlib.image import imread

import phono3py_pcp as pcp

RUN = "phono3py.yaml --mesh 5 5 4 --br --ts 100 300"


def figures(name):
    return json.loads(Path(name).read_text(encoding="utf-8"), parse_constant=pytest.fail)


def is_a_picture(name):
    return imread(name).std() > 0.05


def test_compare_reports_what_two_separate_runs_give(ph3, factors3):
    plain = conductivity(ph3, [5, 5, 4])
    pure = conductivity(pcp.attach(ph3, factors3, tolerance=None), [5, 5, 4])
    comparison = pcp.compare(ph3, [18, "full"], tolerance=None)
    fitted, full = comparison.entries
    assert fitted.kappa_error == pytest.approx(
        pure.kappa[0, :, :3] / plain.kappa[0, :, :3] - 1, abs=1e-5
    )
    expected, found = plain.gamma[plain.gamma > 0], pure.gamma[plain.gamma > 0]
    assert fitted.rates.r_squared == pytest.approx(
        1 - np.mean((found - expected) ** 2) / expected.var()
    )
    assert fitted.rates.worst == pytest.approx(np.abs(found / expected - 1).max(), rel=1e-3)
    assert fitted.fit_seconds > 0
    assert full.fit_seconds is None
    assert full.rates.worst < 1e-4
    assert conductivity(ph3, [5, 5, 4]).pcp.rank() == 18  # its attachment is back


def test_compare_command_runs_several_ranks_and_touches_no_result(folder, command):
    before = set(folder.iterdir())
    table = command(f"compare {RUN} --pcp-rank 6 18 --pcp-tolerance off").out
    assert {path.name for path in set(folder.iterdir()) - before} == {
        "pcp-compare.json",
        "pcp-compare.png",
    }
    low, high = figures("pcp-compare.json")["entries"]
    assert (low["rank"], high["rank"]) == (6, 18)
    assert low["rates"]["median"] > high["rates"]["median"]
    assert f"{high['rates']['r_squared']:.5f}" in table
    assert is_a_picture("pcp-compare.png")


def test_compare_covers_fc4_on_the_same_samples(folder, command):
    command(
        f"compare {RUN} --pcp-rank full --fc4 fc4.hdf5 --pcp-rank4 8 full --pcp-cutoff 3 "
        "--pcp-tolerance off"
    )
    compressed, full = figures("pcp-compare.json")["entries"]
    assert compressed["rates_4ph"]["median"] > 0.01
    assert full["rates_4ph"]["worst"] == 0


def test_compare_files_whatever_they_are_called(folder, command):
    command(f"{RUN} 500")
    name = "_ref$\\x$é.hdf5"
    shutil.move("kappa-m554.hdf5", name)
    command(f"{RUN} --pcp-rank 18 --pcp-tolerance off")
    command(f"compare {name} kappa-m554.hdf5 --json out.json --plot out.png")
    found = figures("out.json")
    expected = datasets("kappa-m554.hdf5")["kappa"][:, :3] / datasets(name)["kappa"][:2, :3] - 1
    assert found["reference"]["label"] == name
    assert found["temperatures"] == [100, 300]
    assert np.array(found["entries"][0]["kappa_error"]) == pytest.approx(expected)
    assert is_a_picture("out.png")


@pytest.mark.parametrize(
    ("change", "other", "message"),
    [
        ("--mesh 3 3 3", "kappa-m333.hdf5", "has mesh [3, 3, 3]"),
        ("--ts 50", "kappa-m554.hdf5", "no temperature in common"),
        ("--mass 9 9", "kappa-m554.hdf5", "different phonons"),
        ("", "fc3.hdf5", "no κ file"),
    ],
)
def test_compare_refuses_files_that_do_not_belong_together(folder, command, change, other, message):
    command(RUN)
    shutil.move("kappa-m554.hdf5", "reference.hdf5")
    command(f"{RUN} {change}")
    assert message in command(f"compare reference.hdf5 {other}", fails=True).err


def test_converge_fits_once_and_runs_each_mesh(folder, command, ph3):
    log = command(
        "converge phono3py.yaml --meshes 14 10 12x12x10 --ts 300 --pcp-rank 18 --json out.json "
        "--pcp-tolerance 0.002"
    ).out
    found = figures("out.json")
    assert log.count("Reusing the factors") == 1
    assert found["meshes"] == [[10, 10, 8], [12, 12, 10], [14, 14, 12]]
    pcp.attach(ph3, "full")
    expected = np.array([conductivity(ph3, mesh).kappa[0, :, :3] for mesh in found["meshes"]])
    assert np.array(found["kappa"]) == pytest.approx(expected, rel=0.01)
    x = np.prod(found["meshes"], axis=1) ** (-1 / 3)
    assert found["limit"][0] == pytest.approx(np.polyfit(x, np.array(found["kappa"])[:, 0], 1)[1])
    assert is_a_picture("pcp-converge.png")


def test_converge_keeps_a_sheet_flat_and_needs_three_meshes(command, tmp_path):
    crystals.write_folder(crystals.build("sheet"), tmp_path)
    command("converge phono3py.yaml --mesh 8 8 1 --ts 300 --json out.json")
    assert figures("out.json")["meshes"] == [[n, n, 1] for n in range(4, 9)]
    assert "at least 3 meshes" in command("converge phono3py.yaml --meshes 4 6", fails=True).err


def test_inspect_command_describes_stored_factors(folder, command, factors3):
    log = command("inspect phono3py.yaml --json out.json --terms 2").out
    found = figures("out.json")
    assert found["weights"] == factors3.model.weights.tolist()
    assert [step["rank"] for step in found["curve"]] == [1, 2, 4, 8, 16, 18]
    assert sorted(op["symbol"] for op in found["symmetry_losses"]) == [*"1244", *"mmmm"]
    assert max(op["loss"] for op in found["symmetry_losses"]) < 2.1 * factors3.losses.frobenius
    assert found["sum_rule_error"] < 1e-5
    assert "Symmetry alone leaves" in log
    assert is_a_picture("pcp-inspect.png")
    assert len(list(Path("pcp-modes").iterdir())) == 6
    atoms = np.loadtxt("pcp-modes/term1-mode1.xsf", skiprows=7)
    assert set(atoms[:, 0]) == {12, 16}
    assert np.linalg.norm(atoms[:, 4:]) == pytest.approx(1, abs=1e-5)


def test_inspect_says_what_it_cannot_do_without_the_tensor(folder, command):
    Path("fc4.hdf5").unlink()
    assert "needs the tensor" in command("inspect phono3py.yaml factors4.hdf5 --terms 1").out


def test_truncated_svd_is_that_of_the_dense_array():
    ph3 = crystals.build("cubic", supercell=[3, 3, 3])
    inspection = pcp.inspect(ph3, pcp.compress(ph3, rank=1), curve=False)
    blocks = crystals.lattice_blocks(ph3, 3)
    rows, columns = (sorted({sites[part] for sites in blocks}) for part in (slice(2), slice(2, 3)))
    matrix = np.zeros((len(rows), 9, len(columns), 3))
    for sites, values in blocks.items():
        matrix[rows.index(sites[:2]), :, columns.index(sites[2:])] = values.reshape(9, 3)
    squares = np.linalg.svd(matrix.reshape(9 * len(rows), -1), compute_uv=False) ** 2
    expected = np.sqrt(1 - squares.cumsum()[:20] / squares.sum())
    assert inspection.baselines.svd_losses[:20] == pytest.approx(expected, abs=1e-6)
