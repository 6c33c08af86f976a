"""The public names, parameters and flags of every release are still there, and are documented.

``python -m tests.test_surface`` prints the surface of the installed version.
"""

import ast
import doctest
import graphlib
import inspect
import json
from pathlib import Path

import pytest
import typer

import streamrff as sr
from streamrff.cli.commands import app
from tests.estimators import SMALL, blobs, make

RELEASES = sorted(Path(__file__).parent.glob("fixtures/surface-*.json"))
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sr, sr.theory, sr.plots)
    for name in module.__all__
    if callable(getattr(module, name))
}


def parameters(function):
    """Each as its place, if it has one, and its default."""
    listed = enumerate(inspect.signature(function).parameters.values())
    return {
        p.name: [
            None if p.kind >= p.KEYWORD_ONLY else i,
            None if p.default is p.empty else repr(p.default),
        ]
        for i, p in listed
    }


def surface():
    found = {}
    for name, item in PUBLIC.items():
        found[name] = parameters(item) if item is not sr.Sketch else {}
        for member, value in inspect.getmembers(item) if inspect.isclass(item) else ():
            ours = inspect.isfunction(value) and value.__module__.startswith("streamrff")
            if not member.startswith("_") and not member.endswith("_"):
                found[f"{name}.{member}"] = parameters(value) if ours else {}
    X, y = blobs(60)
    for name in SMALL:
        model = make(name).fit(X, y)
        for attribute in dir(model):
            if (
                attribute.endswith("_")
                and not attribute.startswith("_")
                and hasattr(model, attribute)
            ):
                found[f"streamrff.{type(model).__name__}.{attribute}"] = {}
    for name, command in typer.main.get_command(app).commands.items():
        found[f"streamrff {name}"] = {
            flag: [None, None if p.required else repr(p.default)]
            for p in command.params
            for flag in (*p.opts, *p.secondary_opts)
        }
    return found


# What has gone since, each with its upgrade step in the changelog.
REMOVED = {"rows", "--no-rows"}


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_a_released_surface_is_unchanged_and_additions_are_optional(release):
    now = surface()
    for name, listed in json.loads(release.read_text()).items():
        released = {
            key: spec for key, spec in listed.items() if key in now[name] or key not in REMOVED
        }
        assert {key: now[name].get(key) for key in released} == released, name
        added = [spec for key, spec in now[name].items() if key not in released]
        assert all(place is None and default is not None for place, default in added), name


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name in PUBLIC if name.count(".") == 1])
def test_a_public_docstring_names_each_parameter_and_its_example_runs(name):
    item = PUBLIC[name]
    text = "".join(map(inspect.getdoc, [item, sr.KernelRidge] if "Classifier" in name else [item]))
    assert not [key for key in parameters(item) if key not in text and item is not sr.Sketch]
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(item), {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed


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


if __name__ == "__main__":
    print(
        "{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in surface().items())
        + "\n}"
    )
