"""X, y and weights from one Dask graph, made to share its work.

Dask optimises each collection alone: it gives ``df[columns]`` and ``df["y"]`` a shuffle each, and
fuses a copy of every step that they have in common into the tasks of both.
"""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, Task

from streamrff.engine.graphs import GraphSource, is_dask_frame
from streamrff.inputs.memory import is_instance


def share_expressions(values: Sequence[Any]) -> list[Any]:
    """The same values. Where frames part ways after rows have moved, the optimiser must stop."""
    roots = {i: value.expr for i, value in enumerate(values) if is_dask_frame(value)}
    if len(roots) < 2:
        return list(values)
    for node, columns in _forks(list(roots.values())):
        fence = _fenced(node, columns)
        roots = {i: root.substitute(node, fence) for i, root in roots.items()}
    return [type(value)(roots[i]) if i in roots else value for i, value in enumerate(values)]


def share_tasks(sources: Sequence[GraphSource]) -> list[GraphSource]:
    """The same sources. Steps that were fused into several of them become tasks of their own."""
    inner = [_fused_names(source) for source in sources] if len(sources) > 1 else []
    if not any(inner):
        return list(sources)
    names = [fused | task_names(source) for fused, source in zip(inner, sources, strict=True)]
    if sum(map(len, names)) == len(set().union(*names)):
        return list(sources)

    def opened(source: GraphSource) -> GraphSource:
        layers = {
            name: MaterializedLayer(unfused(layer)) if _is_plain(layer) else layer
            for name, layer in source.graph.layers.items()
        }
        graph = HighLevelGraph(layers, source.graph.dependencies)
        return dataclasses.replace(source, graph=graph, settled=True)

    return [opened(source) for source in sources]


def unfused(graph: Mapping[Any, Any]) -> dict[Any, Any]:
    flat: dict[Any, Any] = {}
    for key, task in graph.items():
        if _is_fused(task):
            steps, last = task.args[:2]
            flat |= unfused(steps)
            if last != key:
                flat[key] = Alias(key, last)
        else:
            flat[key] = task
    return flat


def partitioned_apart(first: GraphSource, second: GraphSource, *, shuffled: bool) -> bool:
    """Whether both group, sample or join rows, but in partitions that Dask chose for each alone.

    Which rows such a step gives, or in what order, depends on its partitions.
    """
    (ours, our_cuts), (theirs, their_cuts) = (_bound_steps(s, shuffled) for s in (first, second))
    if not (ours and theirs) or ours == theirs:
        return False
    return set(ours.values()) != set(theirs.values()) or our_cuts != their_cuts


def _bound_steps(source: GraphSource, shuffled: bool) -> tuple[Counter[str], set[str]]:
    """The number of tasks in each such step, and the divisions of sorts, if those matter."""
    steps, cuts, only_joins = Counter[str](), set(), True
    for layer in filter(_is_plain, source.graph.layers.values()):
        for key, task in unfused(layer).items():
            function = getattr(task, "func", None)
            module, name = (str(getattr(function, a, "")) for a in ("__module__", "__name__"))
            if not module.startswith(("dask.dataframe", "distributed.shuffle")):
                continue
            if name == "set_partitions_pre" and key[1] == 0:
                cuts.add(tokenize(list(task.args[1])))
            elif "groupby" in module or name == "sample":
                steps[name_of(key)] += 1
                only_joins = False
            elif shuffled and name.startswith("merge_"):
                steps[name_of(key)] += 1
    return steps, set() if only_joins else cuts


def task_names(source: GraphSource) -> set[str]:
    """Of the layers that are written out. Those of data frames always are."""
    layers = filter(_is_plain, source.graph.layers.values())
    return {name_of(key) for layer in layers for key in layer}


def name_of(key: Any) -> str:
    return str(key[0] if isinstance(key, tuple) else key)


def is_a(expression: Any, *kinds: str) -> bool:
    """By name, as Dask does not export its classes of expression."""
    return any(base.__name__ in kinds for base in type(expression).__mro__)


def _forks(roots: list[Any]) -> list[tuple[Any, list[Any] | None]]:
    """The last expressions that roots have in common, outermost first, and the columns used."""
    nodes, users = {}, defaultdict(set)
    parents: dict[str, list[tuple[Any, set[int]]]] = defaultdict(list)
    for number, root in enumerate(roots):
        parents[root._name].append((None, {number}))
        for node in root.walk():
            nodes[node._name] = node
            users[node._name].add(number)
    for name, node in nodes.items():
        for child in node.dependencies():
            parents[child._name].append((node, users[name]))

    def columns(node: Any) -> list[Any] | None:
        readers = [parent for parent, _ in parents[node._name]]
        if node.ndim == 1 or not all(is_a(reader, "Projection") for reader in readers):
            return None
        used = {column for reader in readers for column in reader.columns}
        return [column for column in node.columns if column in used]

    forks = [
        node
        for name, node in nodes.items()
        if any(theirs != users[name] for _, theirs in parents[name])
        and _moves_rows(node)
        and is_instance(node._meta, "pandas", "DataFrame", "Series")
    ]
    forks.sort(key=lambda node: -len(list(node.walk())))
    return [(node, columns(node)) for node in forks]


def _moves_rows(node: Any) -> bool:
    return not all(is_a(step, "Blockwise", "IO") for step in node.walk())


def _fenced(node: Any, columns: list[Any] | None) -> Any:
    import dask.dataframe as dd

    frame = (dd.Series if node.ndim == 1 else dd.DataFrame)(node)
    frame = frame if columns is None else frame[columns]
    return frame.map_partitions(_together, meta=frame._meta, enforce_metadata=False).expr


def _together(partition: Any) -> Any:
    """Dask pushes no selection or filter through a function that it does not know."""
    return partition


def _fused_names(source: GraphSource) -> set[str]:
    layers = filter(_is_plain, source.graph.layers.values())
    fused = (task for layer in layers for task in layer.values() if _is_fused(task))
    return {name_of(key) for task in fused for key in task.args[0]}


def _is_plain(layer: Any) -> bool:
    return isinstance(layer, MaterializedLayer)


def _is_fused(task: Any) -> bool:
    """And its steps still know their inputs by the keys that those have in the graph."""
    return isinstance(task, Task) and task.has_subgraph() and set(task.args[2]) == task.dependencies
