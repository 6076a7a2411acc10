import shutil
from dataclasses import dataclass

import crystals
import pytest
from helpers import SHARED

import phono3py_pcp as pcp
from phono3py_pcp.cli.main import main


@pytest.fixture(autouse=True)
def _work_in_scratch_folder(tmp_path, monkeypatch):
    """phono3py reads and writes in the working directory."""
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ph3():
    """A polar tetragonal crystal whose bonds reach past half of its supercell."""
    return crystals.build("tetragonal", nac=True)


@pytest.fixture(scope="session")
def factors3():
    """Factors of `ph3` that are good, but visibly not exact."""
    return pcp.compress(crystals.build("tetragonal", nac=True), rank=18)


@pytest.fixture(scope="session")
def factors4():
    crystal = crystals.build("tetragonal", nac=True)
    return pcp.compress(crystal, crystals.fc4_array(crystal), rank=16, cutoff=3.4)


@pytest.fixture(scope="session")
def _template(tmp_path_factory, factors3, factors4):
    folder = crystals.write_folder(
        crystals.build("tetragonal", nac=True), tmp_path_factory.mktemp("template"), fc4=True
    )
    factors3.save(folder / "pcp-fc3.hdf5")
    factors4.save(folder / "factors4.hdf5")
    return folder


@pytest.fixture
def folder(_template, tmp_path):
    """The working directory, with the files of `ph3` and stored factors of rank 18."""
    shutil.copytree(_template, tmp_path, dirs_exist_ok=True)
    return tmp_path


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def command(capsys):
    """Run `phono3py-pcp` in this process. An exception other than an exit fails the test."""

    def run(line, *, fails=False):
        capsys.readouterr()
        try:
            main(line.split())
            status = 0
        except SystemExit as exit_:
            status = exit_.code or 0
        outcome = Outcome(status, *capsys.readouterr())
        assert bool(status) == fails, outcome
        return outcome

    return run


@pytest.fixture
def shared(tmp_path):
    """Copy one of the real data sets into the working directory."""

    def copy(name):
        if not (SHARED / name).is_dir():
            pytest.skip(f"the real data set {name} is not in ../shared/data")
        for path in (SHARED / name).iterdir():
            if path.is_file():
                shutil.copyfile(path, tmp_path / path.name)
        return SHARED / name

    return copy
