"""Data flows one way through the package, so imports point only to earlier layers."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import surveyrc

PACKAGE = Path(surveyrc.__file__).parent
LAYERS = [
    *("_version", "errors", "arrays", "caching", "absent", "options", "files", "parallel"),
    *("linear_algebra", "expressions", "data", "formats", "formulas", "design", "solver", "families"),
    "calibration",
    *("estimation", "variance", "results", "descriptives", "report", "public_results", "storage"),
    *("checklist", "incomplete", "analysis", "analysis_file", "simulation", "cli"),
]


def layers_imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                top, *rest = (prefix + alias.name).split(".")
                if top == "surveyrc":
                    yield rest[0] if rest and rest[0] in LAYERS else "the whole package"


def test_every_module_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} - {
        "__init__",
        "__main__",
    } == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_to_earlier_layers(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    wrong = [
        (path.name, imported)
        for path in paths
        for imported in layers_imported(path.read_text(encoding="utf-8"))
        if imported not in allowed
    ]
    assert not wrong


def test_imports_inside_functions_are_seen():
    source = "def f():\n    from surveyrc import cli\n    import surveyrc.report.html, surveyrc"
    assert list(layers_imported(source)) == ["cli", "report", "the whole package"]


def modules_imported(path, modules):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            named = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in named)


def test_no_imports_run_in_a_circle():
    """Those inside functions and under TYPE_CHECKING count too."""
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    imports = {name: set(modules_imported(path, modules)) for name, path in modules.items()}
    assert "surveyrc.cli.commands" in imports["surveyrc.cli"]
    TopologicalSorter(imports).prepare()
