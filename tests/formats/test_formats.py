"""Every format, cell and way of saving text gives the same tensor."""

import bz2
import gzip
import lzma
import re
import zipfile
from pathlib import Path

import crystals
import h5py
import numpy as np
import pytest
import writers
from helpers import blocks_in, blocks_of, conductivity, random_model, relative, tensor_of
from phono3py import Phono3py
from phono3py.file_IO import read_fc3_from_hdf5
from phono3py.phonon3.fc3 import compact_fc3_to_full_fc3
from phono3py.phonon4.api_phono4py import Phono4py
from phonopy.structure.atoms import PhonopyAtoms
from scipy.spatial.transform import Rotation

import phono3py_pcp as pcp
from phono3py_pcp.formats import supercell_array, text
from phono3py_pcp.tensors.expansion import expand


def read(ph3, source, **options):
    return pcp.compress(ph3, source, rank="full", **options)


def random_crystal(seed, order):
    """Return a triclinic crystal of three atoms, and random blocks on it."""
    random = np.random.default_rng(seed)
    lattice = np.diag([3.5, 4.0, 4.6]) + random.uniform(-0.5, 0.5, (3, 3))
    positions = np.array([[0, 0, 0], [0.5, 0.5, 0.1], [0.1, 0.5, 0.6]]) + random.uniform(
        -0.08, 0.08, (3, 3)
    )
    cell = PhonopyAtoms(["Si", "O", "O"], cell=lattice, scaled_positions=positions)
    ph3 = Phono3py(cell, [3, 3, 3] if order == 3 else [2, 2, 2], primitive_matrix="P")
    return ph3, blocks_of(random_model(ph3, order, rank=2, seed=seed, sites=3))


def in_another_cell(ph3, blocks, seed, repeats=1):
    """Return the crystal and its blocks with other axes, rotation, origin, order and wrapping."""
    random, primitive = np.random.default_rng(seed), ph3.primitive
    axes = np.array([[1, 0, 0], [random.integers(-1, 2), 1, 0], [1, random.integers(-1, 2), 1]])
    axes = axes[random.permutation(3)] * [[repeats], [1], [1]]
    turn = Rotation.random(rng=random).as_matrix() * random.choice([-1, 1])
    origin, lattice = random.normal(size=3), axes @ primitive.cell @ turn.T

    def place(atom, cell):
        return (
            ((primitive.scaled_positions[atom] + cell) @ primitive.cell + origin)
            @ turn.T
            @ np.linalg.inv(lattice)
        )

    members = [
        (atom, k * axes[0] // repeats) for atom in range(len(primitive)) for k in range(repeats)
    ]
    members = [
        (members[i][0], members[i][1] + random.integers(-1, 2, 3) @ axes)
        for i in random.permutation(len(members))
    ]
    positions = np.array([place(*member) for member in members])
    moved = {}
    for (atom, start), (sites, values) in ((m, b) for m in members for b in blocks.items()):
        if sites[0][0] == atom:
            gaps = (
                np.array([place(site[0], start + site[1:]) for site in sites])[:, None] - positions
            )
            atoms = np.abs(gaps - np.rint(gaps)).sum(axis=2).argmin(axis=1)
            for _ in sites:
                values = np.tensordot(values, turn, axes=(0, 1))
            key = tuple(
                (a, *np.rint(gap[a]).astype(int).tolist())
                for a, gap in zip(atoms.tolist(), gaps, strict=True)
            )
            moved[key] = values
    symbols = [primitive.symbols[atom] for atom, _ in members]
    return PhonopyAtoms(symbols, cell=lattice, scaled_positions=positions), moved


@pytest.mark.parametrize("order", [3, 4])
@pytest.mark.parametrize("seed", range(6))
def test_a_random_tensor_survives_each_format_and_change_of_cell(seed, order):
    ph3, blocks = random_crystal(seed, order)
    expected = tensor_of(ph3, blocks)
    cell, moved = in_another_cell(ph3, blocks, seed, repeats=1 + seed % 2)
    Path("own").write_text(writers.shengbte(ph3.primitive.cell, blocks))
    Path("moved").write_text(writers.shengbte(cell.cell, moved))
    Path("CONTROL").write_text(writers.control(cell))
    Path("POSCAR").write_text(writers.poscar(cell))
    Path("xml").write_text(
        writers.alamode(
            *in_another_cell(ph3, blocks, 0)[:1], [in_another_cell(ph3, blocks, 0)[1]], 7
        )
    )
    pcp.export(ph3, expected, "exported.xz")
    found = [read(ph3, "own"), read(ph3, "exported.xz"), read(ph3, "xml")]
    found += [read(ph3, "moved", cell=source) for source in ("CONTROL", "POSCAR", cell)]
    if order == 3:
        pcp.export(ph3, expected, "exported.hdf5")
        found.append(read(ph3, "exported.hdf5"))
    assert max(map(expected.distance_from, found)) < 1e-8


def test_a_file_for_the_primitive_cell_fills_a_larger_one():
    small, blocks = random_crystal(0, 3)
    cell, moved = in_another_cell(small, blocks, 1, repeats=2)
    wraps = np.floor(cell.scaled_positions).astype(int)
    large = Phono3py(cell, [1, 1, 1], primitive_matrix="P")
    assert np.allclose(large.primitive.scaled_positions, cell.scaled_positions - wraps)
    moved = {tuple((s[0], *(s[1:] + wraps[s[0]])) for s in sites): v for sites, v in moved.items()}
    Path("text").write_text(writers.shengbte(small.primitive.cell, blocks))
    small.save("small.yaml")
    assert tensor_of(large, moved).distance_from(read(large, "text", cell="small.yaml")) < 1e-8


def test_cell_from_an_input_of_quantum_espresso():
    ph3, blocks = random_crystal(0, 3)
    cell, moved = in_another_cell(ph3, blocks, 2)
    lines = [
        "&system",
        "ibrav = 0, nat = 3, ntyp = 2",
        "/",
        "ATOMIC_SPECIES",
        "Si 28 Si.upf",
        "O 16 O.upf",
    ]
    lines += ["ATOMIC_POSITIONS crystal"]
    lines += [
        f"{s} {x} {y} {z}" for s, (x, y, z) in zip(cell.symbols, cell.scaled_positions, strict=True)
    ]
    lines += ["CELL_PARAMETERS angstrom", *(f"{x} {y} {z}" for x, y, z in cell.cell)]
    Path("pw.in").write_text("\n".join(lines) + "\n")
    Path("text").write_text(writers.shengbte(cell.cell, moved))
    assert tensor_of(ph3, blocks).distance_from(read(ph3, "text", cell="pw.in")) < 1e-8


def shuffled_components(content):
    header, *blocks = content.rstrip().split("\n\n")
    random, result = np.random.default_rng(0), [header]
    for lines in (block.split("\n") for block in blocks):
        result.append("\n".join([*lines[:4], *random.permutation(lines[4:])]))
    return "\n\n".join(result) + "\n"


def zipped(content):
    with zipfile.ZipFile("scratch.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/FORCE_CONSTANTS", content)
        archive.writestr("__MACOSX/folder/._FORCE_CONSTANTS", "resource fork")
    return Path("scratch.zip").read_bytes()


ANY_TEXT = {
    "CRLF": lambda s: s.replace("\n", "\r\n"),
    "CR": lambda s: s.replace("\n", "\r"),
    "BOM": lambda s: s.encode("utf-8-sig"),
    "UTF-16": lambda s: s.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": lambda s: s.encode("utf-16-be"),
    "tabs": lambda s: s.replace(" ", "\t"),
    "extra blank lines": lambda s: "\n \n" + s.replace("\n", "\n\n"),
    "no blank lines": lambda s: s.replace("\n\n", "\n"),
    "no final newline": lambda s: s.rstrip(),
    "D exponents": lambda s: re.sub(r"(\d)e([+-])", r"\1D\2", s),
    "exponents with no letter": lambda s: re.sub(r"(\d)e([+-])", r"\1\g<2>0", s),
    "gz": lambda s: gzip.compress(s.encode()),
    "xz": lambda s: lzma.compress(s.encode()),
    "bz2": lambda s: bz2.compress(s.encode()),
    "zip": zipped,
}
SHENGBTE_TEXT = {
    "title": lambda s: "fc3 of SiO2, 3 atoms, in eV/Å^3\n".encode("latin-1") + s.encode(),
    "comments": lambda s: "# made by 3 scripts\n" + s.replace("\n\n", " ! next\n\n"),
    "components in another order": shuffled_components,
}


def save(name, content):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


@pytest.fixture(scope="module")
def clean():
    ph3, blocks = random_crystal(0, 3)
    texts = (
        writers.shengbte(ph3.primitive.cell, blocks),
        writers.alamode(ph3.primitive, [blocks], 3),
    )
    return ph3, tensor_of(ph3, blocks), *texts


@pytest.mark.parametrize("way", [*ANY_TEXT, *SHENGBTE_TEXT])
def test_shengbte_text_however_it_was_saved(clean, way, monkeypatch):
    ph3, expected, content, _ = clean
    monkeypatch.setattr(text, "_CHUNK", 1000)  # blocks then straddle the chunks
    save("file", (ANY_TEXT | SHENGBTE_TEXT)[way](content))
    assert expected.distance_from(read(ph3, "file")) < 1e-11


@pytest.mark.parametrize("way", ANY_TEXT)
def test_xml_however_it_was_saved(clean, way):
    ph3, expected, _, content = clean
    save("file", ANY_TEXT[way](content))
    assert expected.distance_from(read(ph3, "file")) < 1e-8


@pytest.mark.parametrize("writer", [writers.control, writers.poscar])
@pytest.mark.parametrize("way", ["CRLF", "BOM", "UTF-16", "tabs", "no final newline", "gz"])
def test_cell_files_however_they_were_saved(clean, way, writer):
    ph3, expected, content, _ = clean
    save("file", content)
    save("cell", ANY_TEXT[way](writer(ph3.primitive)))
    assert expected.distance_from(read(ph3, "file", cell="cell")) < 1e-11


@pytest.mark.filterwarnings("ignore::phono3py_pcp.PCPWarning")
@pytest.mark.parametrize("kind", ["text", "xml", "xz", "control", "hdf5", "factors"])
def test_a_damaged_file_is_refused_or_keeps_its_shape(clean, kind, ph3, factors3):
    crystal, expected, content, xml = clean
    save("good", content)
    pcp.export(crystal, expected, "good.hdf5")
    factors3.save("factors.hdf5")
    original = {
        "text": content.encode(),
        "xml": xml.encode(),
        "xz": lzma.compress(content.encode()),
        "control": writers.control(crystal.primitive).encode(),
        "hdf5": Path("good.hdf5").read_bytes(),
        "factors": Path("factors.hdf5").read_bytes(),
    }[kind]
    random, refusals = np.random.default_rng(1), 0
    for trial in range(60):
        at, length = random.integers(len(original)), random.integers(1, 60)
        head, piece, tail = original[:at], original[at : at + length], original[at + length :]
        damages = (
            [head, head + tail]
            if kind in ("hdf5", "factors")
            else [head, head + tail, head + 2 * piece + tail, head + random.bytes(length) + tail]
        )
        save("bad", damages[trial % len(damages)])
        try:
            if kind == "factors":
                assert np.array_equal(pcp.load("bad").model.modes, factors3.model.modes)
            else:
                found = (
                    read(crystal, "good", cell="bad") if kind == "control" else read(crystal, "bad")
                )
                assert found.order == 3
                assert expected.distance_from(found) < 0.2  # a changed digit cannot be known
        except pcp.PCPError as error:
            assert str(error).startswith(("bad: ", "good: "))
            refusals += 1
    assert refusals > 30


def test_xml_gives_the_order_that_is_asked_for(ph3):
    tensors = [crystals.lattice_blocks(ph3, order) for order in (3, 4)]
    save("both.xml", writers.alamode(ph3.primitive, tensors, 3))
    for order, blocks in enumerate(tensors, 3):
        assert tensor_of(ph3, blocks).distance_from(read(ph3, "both.xml", order=order)) < 1e-8
    with pytest.raises(pcp.PCPError, match=r"orders \[3, 4\]"):
        read(ph3, "both.xml")


def test_compact_and_full_arrays_and_files_agree(ph3, monkeypatch):
    expected, full = read(ph3, None), compact_fc3_to_full_fc3(ph3.primitive, ph3.fc3)
    monkeypatch.setattr(supercell_array, "_SLAB_BYTES", 10_000)
    for array in ph3.fc3, full:
        with h5py.File("fc3.hdf5", "w") as file:
            file.create_dataset("fc3", data=array, compression="gzip")
        assert expected.distance_from(read(ph3, array)) < 1e-13
        assert expected.distance_from(read(ph3, "fc3.hdf5")) < 1e-13


def test_fc4_from_phono4py_and_from_its_files(ph3):
    phono4py = Phono4py.from_phono3py(ph3)
    with pytest.raises(pcp.PCPError, match="no fc4"):
        read(ph3, phono4py)
    phono4py.fc4 = compact = crystals.fc4_array(ph3)
    phono4py.save_fc4("compact.hdf5")
    full = np.zeros((16, *compact.shape[1:]))
    for shifted in ph3.primitive.atomic_permutations:
        full[np.ix_(shifted[ph3.primitive.p2s_map], shifted, shifted, shifted)] = compact
    with h5py.File("full.hdf5", "w") as file:
        file["fc4"] = full
    expected = read(ph3, compact)
    assert expected.order == 4
    assert (
        max(expected.distance_from(read(ph3, s)) for s in (phono4py, "compact.hdf5", "full.hdf5"))
        < 1e-13
    )


def test_exported_factors_give_phono3py_the_compressed_result():
    ph3 = crystals.build("tetragonal", supercell=[4, 4, 4])
    factors = pcp.compress(ph3, rank=8, cutoff=3.0)
    expected = conductivity(pcp.attach(ph3, factors, tolerance=None), [3, 3, 3]).gamma
    pcp.detach(ph3)
    pcp.export(ph3, factors, "fc3.hdf5")
    ph3.fc3 = read_fc3_from_hdf5("fc3.hdf5", ph3.primitive.p2s_map)
    assert relative(conductivity(ph3, [3, 3, 3]).gamma, expected) < 1e-5
    with pytest.raises(pcp.PCPError, match="exists"):
        pcp.export(ph3, factors, "fc3.hdf5")


def test_export_command_folds_fc4_into_the_supercell(folder, command, ph3, factors4):
    command("export phono3py.yaml --fc4 factors4.hdf5 --output out.hdf5")
    blocks = blocks_in(expand(factors4.model))
    with h5py.File("out.hdf5") as file:
        assert relative(file["fc4"][()], crystals.folded(ph3, blocks)) < 1e-12
