"""The cell of ShengBTE text, as other codes' input states it."""

import re
from pathlib import Path

import crystals
import numpy as np
import pytest
import writers
from helpers import tensor_of

import phono3py_pcp as pcp

BOHR = writers.BOHR
SPECIES = "ATOMIC_SPECIES\nGa 69.7 Ga.upf\nP 31 P.upf\n"
FCC = "0 .5 .5\n.5 0 .5\n.5 .5 0\n"
OURS = 5.4 * crystals.FCC
OF_IBRAV_2 = 2.7 * np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]])
BY_CELLDM = f"ibrav=2, celldm(1)={5.4 / BOHR}d0, nat=2, ntyp=2"
# The lattice that each file means, and the file. The second atom is at 3/4 of the cube's diagonal.
FILES = {
    "ibrav 2, alat": (
        OF_IBRAV_2,
        f"&SYSTEM {BY_CELLDM} /\n{SPECIES}ATOMIC_POSITIONS alat\nGa 0 0 0\nP .75 .75 .75\n",
    ),
    "ibrav 2 by A, no unit": (
        OF_IBRAV_2,
        f"&system\n ibrav = 2 ! fcc\n A = 5.4\n nat=2\n ntyp=2\n/\n{SPECIES}"
        "atomic_positions\nGa 0 0 0\nP 3/4 3/4 3/4\n",
    ),
    "ibrav 0, alat": (
        OURS,
        f"&system\nibrav=0, celldm(1)={5.4 / BOHR}, nat=2, ntyp=2\n/\n{SPECIES}"
        f"ATOMIC_POSITIONS {{alat}}\nGa 0 0 0\nP1 .75 .75 .75 0 0 1\nCELL_PARAMETERS (alat)\n{FCC}",
    ),
    "Cartesian POSCAR with a scale": (
        OURS,
        f"GaP\n5.4\n{FCC}Ga P\n1 1\nCartesian\n0 0 0\n.75 .75 .75\n",
    ),
    "POSCAR with a volume": (
        OURS,
        f"GaP\n{-(5.4**3) / 4}\n{FCC}Ga P\n1 1\nSelective\nD\n0 0 0 T T T\n.75 .75 .75 F F F\n",
    ),
    "VASP 6 labels": (
        OURS,
        f"GaP\n5.4\n{FCC}Ga_d/79d9be36 P/4a3e1f\n1 1\nDirect\n0 0 0\n.75 .75 .75\n",
    ),
    "CONTROL from single elements on": (
        OURS,
        "&crystal\n lfactor=0.54\n lattvec(1,1)=0 .5 .5,\n lattvec(1,2)=.5 0 .5 .5 .5 0\n"
        " elements(1)='Ga' 'P'\n types(1)=1 2\n"
        " positions(1,1)=3*0\n positions(1:3,2)=3*.75\n&end\n",
    ),
    "CONTROL row by row": (
        OURS,
        "&crystal\n lfactor=0.54\n lattvec(1,:)=0 .5 .5\n lattvec(2,:)=.5 0 .5\n"
        " lattvec(3,:)=.5 .5 0\n elements='Ga' 'P'\n types=1 2\n positions=3*0 3*.75\n&end\n",
    ),
}


@pytest.fixture(scope="module")
def cubic():
    ph3 = crystals.build("cubic")
    return ph3, crystals.lattice_blocks(ph3, 3)


@pytest.mark.parametrize("name", FILES)
def test_ordinary_files_give_the_cell(cubic, name):
    ph3, blocks = cubic
    lattice, content = FILES[name]
    assert np.allclose(lattice @ np.linalg.inv(OURS), np.rint(lattice @ np.linalg.inv(OURS)))
    Path("cell").write_text(content)
    Path("text").write_text(writers.shengbte(OURS, blocks))
    found = pcp.compress(ph3, "text", rank="full", cell="cell")
    assert tensor_of(ph3, blocks).distance_from(found) < 1e-8


@pytest.mark.parametrize("position", ["-0.25 0.75 0.75", "0.25 0.25 0.25"])
def test_a_cell_that_disagrees_with_the_text_has_its_atom_named(cubic, position):
    ph3, blocks = cubic
    Path("text").write_text(writers.shengbte(OURS, blocks))
    Path("cell").write_text(f"GaP\n5.4\n{FCC}Ga P\n1 1\nDirect\n0 0 0\n{position}\n")
    message = f"disagrees with the text. Atom 2 is at ({position}); (0.75 0.75 0.75) would fit"
    with pytest.raises(pcp.PCPError, match=re.escape(message)) as refusal:
        pcp.compress(ph3, "text", rank="full", cell="cell")
    assert "--pcp-fc-cell" not in str(refusal.value)


def test_the_option_is_advised_only_where_it_would_help(cubic):
    ph3, blocks = cubic
    Path("cell").write_text(writers.poscar(ph3.primitive))
    Path("strained").write_text(writers.shengbte(1.1 * OURS, blocks))
    Path("xml").write_text(writers.alamode(ph3.primitive, [dict(list(blocks.items())[::2])], 3))
    for name, cell in ("strained", None), ("strained", "cell"), ("xml", None):
        with pytest.raises(pcp.PCPError) as refusal:
            pcp.compress(ph3, name, rank="full", cell=cell)
        assert ("--pcp-fc-cell" in str(refusal.value)) == (name == "strained" and cell is None)
