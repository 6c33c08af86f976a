"""The docstrings and the page of the API give the real names and signatures."""

import ast
import doctest
import graphlib
import inspect
import re
from pathlib import Path

import pytest

import streamrff as sr

PUBLIC = {name: item for name in sr.__all__ if callable(item := getattr(sr, name))}
ESTIMATORS = {name: item for name, item in PUBLIC.items() if hasattr(item, "partial_fit")}
PAGE = (Path(__file__).parents[1] / "docs" / "api.md").read_text()


def section(item, title):
    """The names that a section of a docstring lists."""
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+$|\Z)", inspect.getdoc(item), re.M | re.S)
    heads = re.findall(r"^(\w+(?:, \w+)*)(?: : .*)?$", found[1] if found else "", re.M)
    return {name for head in heads for name in head.split(", ")}


def parameters(function):
    return {n: p for n, p in inspect.signature(function).parameters.items() if n != "self"}


def table_after(heading):
    """The code in each cell of each row of the table whose first column has this heading."""
    rows = re.search(rf"^\| {heading} \|.*\n.*\n((?:\|.*\n)+)", PAGE, re.M)[1].splitlines()
    return [[re.findall(r"`([^`]+)`", cell) for cell in row.split("|")[1:]] for row in rows]


def assert_is_written_as(owner, call):
    """The parameters are in order, with their kinds and defaults. "..." leaves some out."""
    name, _, arguments = call.removesuffix(")").partition("(")
    real = parameters(getattr(owner, name))
    if not arguments:
        return
    namespace = {}
    exec(f"def written({arguments.replace(', ...', '')}): pass", namespace)
    written = parameters(namespace["written"])
    assert [n for n in real if n in written or "..." not in arguments] == list(written), call
    for parameter in written.values():
        assert parameter.kind == real[parameter.name].kind, call
        assert parameter.default in (parameter.empty, real[parameter.name].default), call


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_lists_the_parameters_and_only_real_attributes(name):
    item = PUBLIC[name]
    listed, real = section(item, "Parameters"), parameters(item).keys()
    if item is sr.KernelRidgeClassifier:  # it refers to the regressor's
        listed |= section(sr.KernelRidge, "Parameters") - {"power", "quantiles"}
    is_a_result = item in (sr.Sketch, sr.MMDTest)  # which users do not construct
    assert listed == (set() if is_a_result else real)
    assert section(item, "Attributes") <= {*dir(item), *real}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_an_example_that_runs(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed


def test_the_page_lists_each_estimator_with_its_own_methods():
    shared = [calls[0] for calls, *_ in table_after("Method")]
    own = {names[0]: calls for names, calls, *_ in table_after("Class")}
    assert own.keys() == ESTIMATORS.keys()
    for name, estimator in ESTIMATORS.items():
        for call in own[name]:
            assert_is_written_as(estimator, call)
        methods = inspect.getmembers(estimator, inspect.isfunction)
        ours = {n for n, f in methods if n[0] != "_" and f.__module__.startswith("streamrff")}
        assert ours == {call.partition("(")[0] for call in (*own[name], *shared)}, name
        assert {n for names, *_ in table_after("Attribute") for n in names} <= {*dir(estimator)}
    for call in shared:
        assert_is_written_as(sr.FourierFeatures, call)


@pytest.mark.parametrize(("heading", "module"), [("Function", sr), ("Plot", sr.plots)])
def test_the_page_lists_each_function_as_it_is_called(heading, module):
    calls = [call for calls, *_ in table_after(heading) for call in calls]
    functions = {name for name in module.__all__ if inspect.isfunction(getattr(module, name))}
    assert {call.partition("(")[0] for call in calls} == functions
    for call in calls:
        assert_is_written_as(module, call)


def test_the_files_that_the_architecture_names_exist():
    root = Path(__file__).parents[1]
    paths = [
        f"/{p.relative_to(root)}"
        for top in ("streamrff", "tests")
        for p in (root / top).rglob("*.py")
    ]
    named = re.findall(r"`([\w/]+(?:\.py|/))`", (root / "docs" / "architecture.md").read_text())
    assert "models/fit.py" in named
    assert not [name for name in named if not any(f"/{name}" in path for path in paths)]


@pytest.mark.slow
def test_no_modules_import_each_other_in_a_circle():
    """Imports inside functions and for type checking count too."""
    root = Path(sr.__file__).parent
    files = {
        ".".join(p.relative_to(root.parent).with_suffix("").parts): p for p in root.rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                graph[name] |= {node.module, *(f"{node.module}.{a.name}" for a in node.names)}
            elif isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
    assert "streamrff.models.state" in graph["streamrff.models.fit"]
    graphlib.TopologicalSorter({n: needs & files.keys() for n, needs in graph.items()}).prepare()
