import doctest
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import pytest

import unmix_torch as ut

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
