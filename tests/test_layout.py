import ast
import graphlib
import re
from pathlib import Path

import pytest

import unmix_torch as ut

# A part imports only from those before it.
DATA_TYPES = ["capture", "result"]
SHARED = ["errors", "stages", "devices", "_kernels", "_lazy"]
ORDER = [SHARED, ["physics"], DATA_TYPES, ["_capture_batch"], ["photons"], ["optim"], ["io"]]
ORDER += [["simulation", "calibration"], ["methods"], ["learning"], ["report"], ["movie"], ["cli"]]
RANK = {part: rank for rank, parts in enumerate(ORDER) for part in parts}
PACKAGE = Path(ut.__file__).parent
OLD_NAMES = {"_compat", "_retired"}


def part_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py") if part_of(path) in RANK}


def imports(nodes):
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("part", RANK)
def test_a_part_imports_only_from_those_before_it(part):
    faults = []
    for path, tree in TREES.items():
        if part_of(path) != part:
            continue
        # The data types save and draw themselves through late imports.
        for name in imports(tree.body if part in DATA_TYPES else ast.walk(tree)):
            top, other, *_ = *name.split("."), ""
            is_later = top == "unmix_torch" and RANK.get(other, -1) > RANK[part]
            is_lidar = top == "unmix_torch" and part == "optim" and other in RANK.keys() - {part, *SHARED}
            if is_later or is_lidar or (top in ("hydra", "omegaconf") and part != "cli"):
                faults.append(f"{path.name} imports {name}")
    assert not faults


def test_every_part_has_its_place():
    assert {part_of(path) for path in PACKAGE.rglob("*.py")} == {*RANK, *OLD_NAMES, "__init__"}


def test_no_part_imports_what_is_private_to_another_or_retired():
    faults = []
    for path, tree in TREES.items():
        for name in imports(ast.walk(tree)):
            top, other, *inner = *name.split("."), ""
            is_private = other != part_of(path) and any(word.startswith("_") for word in inner)
            if top == "unmix_torch" and (is_private or other in OLD_NAMES):
                faults.append(f"{path.name} imports {name}")
    assert not faults


def test_the_algorithms_know_nothing_of_threads_or_chunk_sizes():
    """`methods` has two modules whose job is to hand a method's work to the kernels."""
    algorithms = [path for path in TREES if part_of(path) in ("physics", "photons", "optim", "calibration", "methods")]
    scheduling = re.compile(r"threading|concurrent|_kernels\.threads|chunk_budget")
    knowing = {module_of(path) for path in algorithms if any(map(scheduling.search, imports(ast.walk(TREES[path]))))}
    assert knowing <= {"unmix_torch.methods.scheduling", "unmix_torch.methods.batches"}


def test_no_modules_import_each_other_in_a_circle():
    """Late imports count too, but for those by which the data types save and draw themselves."""
    modules, graph = {module_of(path) for path in TREES}, {}
    for path, tree in TREES.items():
        running = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
        names = imports(running if part_of(path) in DATA_TYPES else ast.walk(ast.Module(running, [])))
        graph[module_of(path)] = {name if name in modules else name.rpartition(".")[0] for name in names} & modules
    graphlib.TopologicalSorter(graph).prepare()


def test_subpackages_are_attributes():
    assert ut.simulation.simulate is ut.simulate
