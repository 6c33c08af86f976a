"""An ONNX graph that is built by doing NumPy's arithmetic on its values."""

import hashlib
import itertools
from collections import ChainMap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

try:
    from onnx import helper, numpy_helper
except ImportError:
    raise ImportError("Exporting needs onnx. Run: pip install 'streamrff[onnx]'") from None

ML, RUNTIME = "ai.onnx.ml", "com.microsoft"
_VERSIONS, _IR_VERSION = {"": 18, ML: 3, RUNTIME: 1}, 8
_ARITHMETIC = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "matmul": "MatMul",
    "maximum": "Max",
    "minimum": "Min",
    "absolute": "Abs",
    "floor": "Floor",
    "rint": "Round",
    "sqrt": "Sqrt",
    "exp": "Exp",
    "log": "Log",
    "sin": "Sin",
    "cos": "Cos",
    "sign": "Sign",
    "bitwise_xor": "BitwiseXor",
    "bitwise_and": "BitwiseAnd",
}
_TESTS = {"greater": "Greater", "less": "Less", "equal": "Equal"}


class Graph:
    """What is computed twice becomes one node."""

    def __init__(self) -> None:
        self._inputs, self._constants, self._nodes = list[Any](), list[Any](), list[Any]()
        self._known, self._numbers = ChainMap[Any, Value](), itertools.count()

    def input(self, name: str, dtype: DTypeLike, width: int = 1) -> "Value":
        self._inputs.append(_described(name, dtype, ["rows", width]))
        return Value(self, name, dtype)

    def constant(self, values: Any, dtype: DTypeLike | None = None) -> "Value":
        if isinstance(values, Value):
            return values
        array = np.asarray(values, dtype)
        key = array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
        if key not in self._known:
            self._known.maps[-1][key] = value = self._new(array.dtype)
            self._constants.append(numpy_helper.from_array(array, value.name))
        return self._known[key]

    def node(self, kind: str, inputs: Sequence[Any], dtype: DTypeLike, **options: Any) -> "Value":
        names = [self.constant(one).name for one in inputs]
        if (key := (kind, *names, repr(options))) not in self._known:
            self._known[key] = self._new(dtype)
            self._nodes.append(helper.make_node(kind, names, [self._known[key].name], **options))
        return self._known[key]

    def if_any(self, marks: "Value", rare: Callable[[], "Value"], usual: "Value") -> "Value":
        """``rare()``, which is worked out only if some mark is set."""
        branches = {"then_branch": self._branch(rare), "else_branch": self._branch(lambda: usual)}
        test = self.node("ReduceMax", [marks.astype(np.int32)], np.int32, keepdims=0) > 0
        result = self._new(usual.dtype)
        self._nodes.append(helper.make_node("If", [test.name], [result.name], **branches))
        return result

    def serialised(self, outputs: dict[str, tuple["Value", list[Any]]], about: str) -> bytes:
        """Each output has its shape after the rows. One named like an input gets an underscore."""
        taken, described = {one.name for one in self._inputs}, []
        for name, (value, shape) in outputs.items():
            while name in taken:
                name += "_"
            self._nodes.append(helper.make_node("Identity", [value.name], [name]))
            described.append(_described(name, value.dtype, ["rows", *shape]))
        graph = helper.make_graph(self._nodes, about, self._inputs, described, self._constants)
        domains = {node.domain for node in self._nodes} | {"", ML}
        sets = [helper.make_opsetid(domain, _VERSIONS[domain]) for domain in sorted(domains)]
        model = helper.make_model(
            graph, opset_imports=sets, ir_version=_IR_VERSION, producer_name="streamrff"
        )
        return model.SerializeToString()

    def _branch(self, make: Callable[[], "Value"]) -> Any:
        outer = self._nodes, self._known
        self._nodes, self._known = [], self._known.new_child()
        result = self.node("Identity", [value := make()], value.dtype)
        nodes, (self._nodes, self._known) = self._nodes, outer
        return helper.make_graph(nodes, result.name, [], [_described(result.name, result.dtype)])

    def _new(self, dtype: DTypeLike) -> "Value":
        return Value(self, f"streamrff/{next(self._numbers)}", dtype)


_Array: Any = NDArrayOperatorsMixin  # NumPy's annotations know nothing of its ufunc protocol


class Value(_Array):
    """An array that it meets takes its type."""

    __gt__: Any
    __lt__: Any
    __eq__: Any
    __add__: Any
    __rsub__: Any
    __truediv__: Any

    def __init__(self, graph: Graph, name: str, dtype: DTypeLike) -> None:
        self.graph, self.name, self.dtype = graph, name, np.dtype(dtype)

    def __array_ufunc__(self, ufunc: Any, _: str, *inputs: Any, out: Any = None) -> "Value":
        own, name = [self.graph.constant(one, self.dtype) for one in inputs], ufunc.__name__
        if name == "remainder":
            return own[0] - np.floor(own[0] / own[1]) * own[1]
        if name == "right_shift":
            return self.graph.node("BitShift", own, self.dtype, direction="RIGHT")
        if name in _TESTS:
            return self.graph.node(_TESTS[name], own, bool)
        return self.graph.node(_ARITHMETIC[name], own, self.dtype)

    def apply(self, kind: str, *others: Any, dtype: Any = None, **options: Any) -> "Value":
        return self.graph.node(kind, [self, *others], dtype or self.dtype, **options)

    def astype(self, dtype: DTypeLike) -> "Value":
        if np.dtype(dtype) == self.dtype:
            return self
        return self.apply("Cast", dtype=dtype, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def take(self, indices: Any) -> "Value":
        """Along the second axis."""
        return self.apply("Gather", self.graph.constant(indices, np.int64), axis=1)

    def rows_of(self, table: np.ndarray) -> "Value":
        """table[self]."""
        return self.graph.node("Gather", [table, self], table.dtype)

    def shaped(self, *shape: int) -> "Value":
        """The shape after the rows."""
        return self.apply("Reshape", np.array([0, *shape]))

    def reduced(self, how: str, axis: int = -1, *, keep: bool = False) -> "Value":
        return self.apply(f"Reduce{how}", np.array([axis]), keepdims=int(keep))

    def argmax(self) -> "Value":
        return self.apply("ArgMax", dtype=np.int64, axis=-1, keepdims=0)

    def sorted(self, count: int) -> "Value":
        """Along the second axis, by insertion."""
        columns: list[Any] = [self.take([i]) for i in range(count)]
        for i in (i for last in range(1, count) for i in range(last, 0, -1)):
            columns[i - 1 : i + 1] = (f(*columns[i - 1 : i + 1]) for f in (np.minimum, np.maximum))
        return joined(columns)

    def clip(self, low: Any, high: Any) -> Any:
        return np.minimum(np.maximum(self, low), high)

    def choose(self, where_set: Any, elsewhere: Any) -> "Value":
        dtype = (where_set if isinstance(where_set, Value) else elsewhere).dtype
        both = (self.graph.constant(one, dtype) for one in (where_set, elsewhere))
        return self.apply("Where", *both, dtype=dtype)

    def looked_up(self, table: dict[Any, int], default: int) -> "Value":
        keys = {"keys_strings" if self.dtype == object else "keys_int64s": list(table)}
        options = {"values_int64s": list(table.values()), "default_int64": default, **keys}
        return self.apply("LabelEncoder", dtype=np.int64, domain=ML, **options)


def joined(values: Sequence[Value], axis: int = 1) -> Value:
    return values[0].apply("Concat", *values[1:], axis=axis) if len(values) > 1 else values[0]


def interpolated(x: Value, knots: Sequence[Any], heights: Sequence[Any]) -> Value:
    """``np.interp`` of each column, on knots of its own."""
    starts, widths, slopes = np.zeros((3, len(knots), max(2, *map(len, knots)) - 1))
    for i, (own, height) in enumerate(zip(knots, heights, strict=True)):
        used = np.s_[i, : len(own) - 1]
        starts[used], widths[used] = own[:-1], np.diff(own)
        slopes[used] = np.diff(height) / np.maximum(widths[used], 1e-300)
    rises = (x.shaped(len(knots), 1) - starts).clip(0, widths) * slopes
    firsts = np.array([height[0] for height in heights])
    return rises.reduced("Sum") + firsts if firsts.any() else rises.reduced("Sum")


def _described(name: str, dtype: DTypeLike, shape: list[Any] | None = None) -> Any:
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    return helper.make_tensor_value_info(name, kind, shape)
