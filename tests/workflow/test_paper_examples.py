"""The like of the tests on real data, on the materials in examples/paper, which everyone has."""

import shutil
from pathlib import Path

import numpy as np
import phono3py
import pytest
from helpers import ROOT, blocks_in, conductivity, datasets, direct_sum, relative

import phono3py_pcp as pcp

FC4 = "FORCE_CONSTANTS_4TH.xz"


def load(name):
    shutil.copytree(ROOT / "examples" / "paper" / name, ".", dirs_exist_ok=True)
    return phono3py.load("phono3py.yaml", produce_fc=False)


@pytest.mark.parametrize(("name", "size"), [("MgO", 5), ("TiNiSn", 4), ("ZrO2", 2)])
def test_uncompressed_rates_equal_phono3py(name, size):
    ph3 = load(name)
    ph3.sigmas = [None, 0.1]
    expected = conductivity(ph3, [size] * 3).gamma
    found = conductivity(pcp.attach(ph3, "full"), [size] * 3).gamma
    assert max(map(relative, found, expected)) < 1e-5


def test_kappa_at_rank_24(command):
    expected = conductivity(pcp.attach(load("HgTe")), [11] * 3, boundary_mfp=1e6).kappa[0]
    command("phono3py.yaml --mesh 11 11 11 --br --ts 300 --pcp-rank 24")
    found = datasets("kappa-m111111.hdf5")
    assert relative(found["kappa"], expected) <= found["pcp/kappa_error"].max() <= 0.01


def test_four_phonon_rates_equal_a_direct_sum():
    ph3, mesh = load("TiNiSn"), [2, 2, 2]
    tensor = pcp.compress(ph3, FC4, rank="full")
    result = conductivity(pcp.attach(ph3, fc4=tensor, sigma4=0.9, samples="all"), mesh)
    expected = direct_sum(ph3, blocks_in(tensor), mesh, result.qpoints[1], 300, 0.9).sum(axis=0)
    assert relative(result.pcp.gamma_4ph[0, 1], expected) < 1e-4


def test_two_formats_give_the_same_fc3():
    ph3 = load("TiNiSn")
    pcp.export(ph3, "fc3.hdf5", Path("text.gz"))
    from_text, expected = (pcp.compress(ph3, source, rank="full") for source in ("text.gz", None))
    assert np.isclose(from_text.distance_from(expected), 0, atol=1e-8)
