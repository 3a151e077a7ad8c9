import doctest
import pkgutil
import re
import shlex
from importlib import import_module
from pathlib import Path

import pytest

import unmix_torch as ut
from unmix_torch.cli.main import main

ROOT = Path(__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "unmix_torch").rglob("*.py"))
    if ">>>" in path.read_text("utf-8")
]


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_of_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(import_module(module))
    assert attempted and not failed


def follow(page):
    """Run a page's blocks of Python and its commands, in order, and give the names that they define."""
    names = {}
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            assert main(shlex.split(code)[1:]) == 0
    return names


def test_the_tutorial_shows_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result = follow(ROOT / "docs/tutorial.md")["result"]
    quoted = re.search(r"^```\n(Took.*?)^```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.DOTALL | re.MULTILINE)
    assert set(quoted[1].splitlines()) <= set(capsys.readouterr().out.splitlines())
    assert not result.warnings and result.valid.float().mean() > 0.95
    assert round(float(result.depth[result.valid].median()), 1) == 2.6


def test_the_example_of_a_method_runs():
    names = follow(ROOT / "docs/architecture.md")
    result = ut.reconstruct(names["capture"].crop(slice(200, 232), slice(300, 332)), names["Median"]())
    assert (result.depth - names["capture"].truth.depth[200:232, 300:332]).abs().median() < 0.02  # one pulse width


def test_each_equation_of_the_paper_has_its_place_in_the_code():
    page = (ROOT / "docs/concepts.md").read_text("utf-8")
    rows = re.findall(r"^\| (\d[^|]*)\|[^|]*\| ?`?([\w.]*)`? \| `(\S+)` \|$", page, re.MULTILINE)
    equations = []
    for numbers, plain, elsewhere in rows:
        first, to, last = numbers.strip().partition(" to ")
        equations += range(int(first), int(last) + 1) if to else map(int, first.split(","))
        assert callable(pkgutil.resolve_name(f"unmix_torch.{elsewhere}"))
        assert not plain or callable(pkgutil.resolve_name(f"unmix_torch.methods.reference:{plain}"))
    assert sorted(equations) == list(range(1, 39))


def test_the_reference_lists_all_that_is_exported():
    listed = re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    documented = [pkgutil.resolve_name(name) for name in listed]
    packages = ut, ut.physics, ut.io, ut.simulation, ut.calibration, ut.report
    assert not [name for package in packages for name in package.__all__ if getattr(package, name) not in documented]
