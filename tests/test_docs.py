"""The example and the samples of the manual run, and its links lead somewhere."""

import re
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

from phono3py_pcp.cli.options import OPTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def samples(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    folder = tmp_path_factory.mktemp("silicon")
    words = [sys.executable, ROOT / "examples" / "silicon.py", "--mesh", "7", "--folder", folder]
    return folder, subprocess.run(words, capture_output=True, text=True, check=True).stdout


@pytest.fixture
def in_example(example, tmp_path):
    shutil.copytree(example[0], tmp_path, dirs_exist_ok=True)


def test_example_prints_kappa_beside_phono3pys(example):
    three, four, plain = (float(line[34:].split()[0]) for line in example[1].splitlines()[-3:])
    assert three == pytest.approx(plain, rel=0.01)
    assert 0.5 * three < four < three


@pytest.mark.parametrize("page", [p for p in PAGES if samples(p, "python")], ids=lambda p: p.name)
def test_python_samples(in_example, page, capsys):
    exec("\n".join(samples(page, "python")), {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", [p for p in PAGES if samples(p, "bash")], ids=lambda p: p.name)
def test_command_samples(in_example, page, command):
    for line in "".join(samples(page, "bash")).splitlines():
        name, arguments = line.split(" ", 1)
        assert name == "phono3py-pcp"
        assert command(arguments).out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings], link


def test_every_option_is_in_the_manual():
    manual = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    assert set(OPTIONS) == set(re.findall(r"^\| `(--[-\w]+)", manual, re.MULTILINE))
