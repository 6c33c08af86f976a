"""The outputs of each kind of model, and the file."""

from typing import Any

import numpy as np

from streamrff.core.encoding import Encoding
from streamrff.core.maps.protocol import FeatureMap
from streamrff.export.encoding import encoded
from streamrff.export.features import projected, scaled
from streamrff.export.graph import Graph, Value, interpolated
from streamrff.export.ridge import traced
from streamrff.methods.cluster.centers import Centers
from streamrff.methods.ridge.calibration import KNOTS
from streamrff.methods.ridge.losses import MOST_LOG
from streamrff.methods.ridge.outputs import Predictor, Probabilities

Outputs = dict[str, tuple[Value, list[int]]]


def to_onnx(kind: str, parts: tuple[Any, ...], encoding: Encoding, missing: str) -> bytes:
    """Unless gaps are imputed, a row with one gives NaN, the label -1 or empty text."""
    X, known = encoded(graph := Graph(), encoding)
    outputs = _OUTPUTS[kind](X, *parts)
    for name, (value, shape) in outputs.items() if missing != "impute" else ():
        whole = known.astype(np.int32).reduced("Min", keep=bool(shape)) > 0
        gap = {"f": np.nan, "O": ""}.get(value.dtype.kind, -1)
        outputs[name] = whole.choose(value, gap), shape
    return graph.serialised(outputs, kind)


def _regression(X: Value, predictor: Predictor) -> Outputs:
    scores, count = traced(predictor, X), len(predictor.intercept)
    answers = np.exp(scores.clip(-MOST_LOG, MOST_LOG)) if predictor.is_log else scores
    if predictor.bounds is not None:
        answers = answers.clip(*predictor.bounds)
    return {"prediction": (answers.sorted(count) if predictor.is_sorted else answers, [count])}


def _classes(X: Value, function: Probabilities, classes: np.ndarray) -> Outputs:
    scores = traced(function.scores, X)
    knots = np.r_[-1e4, KNOTS, 1e4]  # beyond its knots, the calibration goes on as a line
    heights = function.calibration.logits(knots)
    logits = interpolated(scores, [knots] * len(classes), [heights] * len(classes))
    is_whole = classes.dtype.kind in "iubf"
    labels = classes.astype(np.int64) if is_whole else classes.astype(str).astype(object)
    return {
        "label": (scores.argmax().rows_of(labels), []),
        "probability": (logits.apply("Softmax", axis=1), [len(classes)]),
    }


def _components(X: Value, features: FeatureMap, mean: np.ndarray, basis: np.ndarray) -> Outputs:
    scores = projected(features, X, basis) - mean @ basis
    return {"scores": (scores, [basis.shape[1]])}


def _clusters(X: Value, centers: Centers) -> Outputs:
    if centers.metric.cosine:
        X /= np.maximum(np.sqrt((X * X).reduced("Sum", keep=True)), 1e-300)
    U, points = scaled(centers.metric.scaling, X), centers.points
    squares = np.square(points).sum(axis=1) + (0 if centers.offsets is None else centers.offsets)
    return {"cluster": ((U @ points.T - squares / 2).argmax(), [])}


_OUTPUTS: dict[str, Any] = {
    "regression": _regression,
    "classes": _classes,
    "components": _components,
    "clusters": _clusters,
}
