"""The package keeps its shape."""

import ast
import graphlib
import re

import pytest

from gpu_wismc.support import jit
from tests.conftest import ROOT

PACKAGE = ROOT / "gpu_wismc"
LAYERS = (
    "version", "errors", "notices", "support", "reading", "gridding", "model", "backends", "stats", "results",
    "engine", "report", "fitting", "study", "risk", "doctor", "cli",
)  # fmt: skip
SOURCES = {path.relative_to(PACKAGE).with_suffix("").parts: path.read_text() for path in PACKAGE.rglob("*.py")}


def imports(module, source):
    """The modules of the package that one imports, in functions and for type checkers too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*module[: -node.level], *filter(None, (node.module or "").split(".")))
            for name in node.names:
                guesses = (*base, name.name), (*base, name.name, "__init__"), base, (*base, "__init__")
                yield next(guess for guess in guesses if guess in SOURCES)


def upward_imports(sources):
    pairs = ((module, other) for module, source in sources.items() for other in imports(module, source))
    inner = ((module, other) for module, other in pairs if module[0] in LAYERS)
    return [(module, other) for module, other in inner if LAYERS.index(other[0]) > LAYERS.index(module[0])]


def foreign_privates(source):
    """Private members that a file uses and does not define."""
    nodes = list(ast.walk(ast.parse(source)))
    used = [node for node in nodes if isinstance(node, ast.Attribute) and node.attr.startswith("_")]
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    own |= {node.attr for node in used if ast.unparse(node.value) == "self"}
    return (
        {node.attr for node in used if not node.attr.endswith("__")} - own - {"_replace", "_asdict", "_make", "_fields"}
    )


def test_imports_run_one_way():
    assert {module[0] for module in SOURCES} == {*LAYERS, "__init__", "__main__"}
    assert upward_imports(SOURCES) == []
    assert upward_imports({("model", "model"): "def f():\n from ..engine.job import Job"})
    assert upward_imports({("report", "page"): "if TYPE_CHECKING:\n from ..study.findings import Findings"})


def engine_internals(sources):
    """Those that each other package imports."""
    pairs = ((module, other) for module, source in sources.items() for other in imports(module, source))
    inner = {(module[0], other[1]) for module, other in pairs if other[0] == "engine" != module[0]}
    return {(package, name) for package, name in inner if name != "__init__"}


def test_the_engine_is_entered_by_its_own_names():
    public_functions = {(package, name) for package in ("__init__", "doctor") for name in ("ensemble", "simulation")}
    assert engine_internals(SOURCES) == {*public_functions, ("__init__", "streaming"), ("doctor", "checks")}
    assert engine_internals({("risk", "tail"): "from ..engine import Job, plan"}) == {("risk", "plan")}


def test_the_study_and_the_risk_workflows_do_not_know_each_other():
    pairs = {(module[0], other[0]) for module, source in SOURCES.items() for other in imports(module, source)}
    assert not pairs & {("risk", "study"), ("study", "risk")} and ("risk", "fitting") in pairs


def test_a_class_name_means_one_thing():
    nodes = (node for source in SOURCES.values() for node in ast.walk(ast.parse(source)))
    names = [node.name for node in nodes if isinstance(node, ast.ClassDef)]
    assert sorted(names) == sorted(set(names))


def test_no_modules_import_each_other():
    graph = {module: set(imports(module, source)) for module, source in SOURCES.items()}
    graphlib.TopologicalSorter(graph).prepare()
    graph["engine", "distributed", "cluster"].add(("engine", "executor"))
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(graph).prepare()


def test_no_module_reaches_into_anothers_private_members():
    numbas_own = {("support", "jit"): {"_cache"}}  # it has no public way to choose a cache
    assert {module: found for module, source in SOURCES.items() if (found := foreign_privates(source))} == numbas_own
    assert foreign_privates("model._notes") == {"_notes"}


def bare_operands(source):
    """The lines on which an operand of a shift or a bit operator is another operation, without parentheses."""
    bitwise = (ast.LShift, ast.RShift, ast.BitAnd, ast.BitOr, ast.BitXor)
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.BinOp) and isinstance(node.op, bitwise):
            for side, edge in ((node.left, ("lineno", "col_offset")), (node.right, ("end_lineno", "end_col_offset"))):
                is_other = isinstance(side, ast.BinOp) and not isinstance(side.op, (type(node.op), ast.Pow))
                if is_other and all(getattr(side, name) == getattr(node, name) for name in edge):
                    yield node.lineno


def test_nothing_rests_on_the_precedence_of_bit_operators():
    assert {module: lines for module, source in SOURCES.items() if (lines := list(bare_operands(source)))} == {}
    assert list(bare_operands("(a >> 32) + 1 << 32\n((a >> 32) + 1) << 32\na & b - 1")) == [1, 3]


def test_the_compilers_cache_knows_every_file_that_shapes_a_kernel():
    hashed = {path.relative_to(PACKAGE).with_suffix("").parts for path in jit.kernel_sources()}
    compiled = {module for module, source in SOURCES.items() if re.search(r"import .*compiled_if_possible", source)}
    used = {
        other for module in SOURCES if module[:2] == ("backends", "cpu") for other in imports(module, SOURCES[module])
    }
    assert compiled and (compiled | used) - hashed == {
        ("support", "jit"),
        ("support", "machine"),
        ("backends", "reference"),
    }  # no kernel reads these
