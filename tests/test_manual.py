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


def modules_with(text):
    paths = [path for path in sorted((ROOT / "unmix_torch").rglob("*.py")) if text in path.read_text("utf-8")]
    return [".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for path in paths]


@pytest.mark.parametrize("module", modules_with(">>>"))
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


def listed_in_the_reference():
    return re.findall(r"^::: (\S+)\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)


def test_all_that_the_reference_lists_is_exported():
    pytest.importorskip("deepinv")
    missing = [name for module, name in listed_in_the_reference() if name not in import_module(module).__all__]
    assert not missing


def test_the_reference_lists_all_that_is_exported():
    pytest.importorskip("deepinv")
    documented = {id(getattr(import_module(module), name)) for module, name in listed_in_the_reference()}
    exporting = [import_module(name) for name in modules_with("__all__ = ") if "._" not in name]
    exported = {f"{module.__name__}.{name}": getattr(module, name) for module in exporting for name in module.__all__}
    assert not [name for name, value in exported.items() if id(value) not in documented]
