"""Other libraries are used through their public names, but in one guarded file for each."""

import ast
from pathlib import Path

import pytest

import streamrff

PACKAGE = Path(streamrff.__file__).parent
# The one file that may use each library's private names. Dask and distributed have none.
GUARDED = {
    "sklearn": "models/transformer.py",
    "xarray": "inputs/fields/labelled.py",
    "multiprocessing": "inputs/scratch.py",
}
# Python and IPython document these.
PUBLIC = {
    "_asdict",
    "_fields",
    "_make",
    "_replace",
    "_repr_html_",
    "_repr_mimebundle_",
}
# Internal, although they have no underscore.
INTERNAL_MODULES = (
    "zarr.core",
    "xarray.core",
    "distributed.utils",
    "distributed.scheduler",
    "fsspec.compression",
    "multiprocessing.util",
)
INTERNAL_TO_DASK = {"transitions", "exception_blame", "thread_state", "memory_manager", "fast"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLIC | {"_"}


def defined_in(tree):
    """The names that the package's own objects have."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ClassDef):
            for member in node.body:
                targets = getattr(member, "targets", [getattr(member, "target", member)])
                yield from (getattr(one, "name", getattr(one, "id", None)) for one in targets)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield node.attr
        elif isinstance(node, ast.Dict):  # as the names of xarray's dimensions, which are keywords
            yield from (key.value for key in node.keys if isinstance(key, ast.Constant))


def foreign_names(tree, ours):
    """Private imports, attributes and keywords that nothing in the package defines."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            module = getattr(node, "module", None)
            for path in (f"{module}.{one.name}" if module else one.name for one in node.names):
                private = any(map(is_private, path.split("."))) or path.startswith(INTERNAL_MODULES)
                if private and not path.startswith(("streamrff", "__future__")):
                    yield path
            continue
        name = getattr(node, "attr", None) or getattr(node, "arg", None)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("getattr", "hasattr"):
            name = getattr(node.args[1], "value", None)
        if isinstance(node, ast.arg) or not isinstance(name, str):
            continue
        owner = getattr(getattr(node, "value", None), "id", "")
        if owner.startswith("dask_") and name in ("state", "data", "tasks"):
            yield f"{owner}.{name}"
        elif name not in ours and (is_private(name) or name in INTERNAL_TO_DASK):
            yield name


def test_private_names_of_other_libraries_stay_in_their_guarded_files():
    trees = {
        path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text())
        for path in PACKAGE.rglob("*.py")
    }
    ours = {name for tree in trees.values() for name in defined_in(tree)}
    found = {file: names for file, tree in trees.items() if (names := {*foreign_names(tree, ours)})}
    assert {file: names for file, names in found.items() if file not in GUARDED.values()} == {}


@pytest.mark.parametrize(
    "line",
    [
        "from dask._task_spec import Task",
        "from zarr.core.sync import sync",
        "import sklearn.utils._set_output",
        "Task(key, f, _data_producer=True)",
        "array._meta",
        "getattr(value, '_array', None)",
        "task.exception_blame",
        "dask_worker.state",
    ],
)
def test_the_scan_finds_each_kind_of_private_name(line):
    assert len(list(foreign_names(ast.parse(line), set()))) == 1
