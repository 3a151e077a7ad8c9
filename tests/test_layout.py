import ast
from pathlib import Path

import pytest

import unmix_torch as ut

# A part imports only from those before it.
ORDER = [["physics"], ["capture", "result"], ["photons"], ["optim"], ["io"], ["simulation", "calibration"]]
ORDER += [["methods"], ["learning"], ["report"], ["movie"], ["cli"]]
RANK = {part: rank for rank, parts in enumerate(ORDER) for part in parts}
PACKAGE = Path(ut.__file__).parent
FILES = [path for path in PACKAGE.rglob("*.py") if path.relative_to(PACKAGE).parts[0].removesuffix(".py") in RANK]


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("part", RANK)
def test_a_part_imports_only_from_those_before_it(part):
    faults = []
    for path in (path for path in FILES if path.relative_to(PACKAGE).parts[0].removesuffix(".py") == part):
        tree = ast.parse(path.read_text("utf-8"))
        # The data types save and draw themselves through late imports.
        for name in imports(tree.body if part in ORDER[1] else ast.walk(tree)):
            top, other, *_ = *name.split("."), ""
            is_later = top == "unmix_torch" and RANK.get(other, -1) > RANK[part]
            is_lidar = top == "unmix_torch" and part == "optim" and RANK.get(other, RANK[part]) < RANK[part]
            if is_later or is_lidar or (top in ("hydra", "omegaconf") and part != "cli"):
                faults.append(f"{path.name} imports {name}")
    assert not faults


def test_subpackages_are_attributes():
    assert ut.simulation.simulate is ut.simulate
