"""Every kind of feature map, with rows for it, and its formula in dense NumPy."""

from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from streamrff.core.maps.fourier import FourierMap
from streamrff.core.maps.hadamard import HadamardMap
from streamrff.core.maps.indicators import OnIndicators
from streamrff.core.maps.linear import LinearMap
from streamrff.core.maps.phases import ExtrapolationGuard, Layer, PhaseMap, Tables
from streamrff.core.maps.terms import RANK, ColumnTerm
from streamrff.core.scaling import Scaling


def sinusoids(U, W, a):
    return np.hstack([a * np.cos(U @ W.T), a * np.sin(U @ W.T)])


def fourier(rng, n, d=5, m=150, offset=0.0, far=0, trends=0, warp=False, dtype=float):
    center, scale = offset + rng.normal(size=d), rng.uniform(0.5, 2, d)
    X = (center + scale * rng.normal(size=(n, d))).astype(dtype)
    X[:far] += 3e5
    U, bent = (X - center) / scale, np.arange(d) % 2 == 0
    U = np.where(bent & warp, np.arcsinh(U), U)
    W, a = rng.normal(size=(m, d)) / np.sqrt(d), rng.uniform(0.5, 1, m)
    linear = rng.normal(size=(d, trends)) if trends else None
    Z = np.hstack([sinusoids(U, W, a), (U @ linear).clip(-3, 3) if trends else U[:, :0]])
    return FourierMap(Scaling(center, scale, bent if warp else None), W, a, linear, 3.0), X, Z


def structured(rng, n, d=20, size=32, m=50):
    diagonals, radii = rng.choice([-1.0, 1.0], (2, 3, size)), rng.uniform(0.5, 1, (2, size)) / 150
    radii[1, m - size :] = 0
    H, a, X = hadamard(size), rng.uniform(0.5, 1, m), rng.normal(size=(n, d))
    blocks = [
        r[:, None] * (H * D[2] @ (H * D[1]) @ (H * D[0]))
        for D, r in zip(diagonals, radii, strict=True)
    ]
    features = HadamardMap(Scaling.identity(d), a, diagonals=diagonals, radii=radii)
    return features, X, sinusoids(X, np.vstack(blocks)[:m, :d], a)


def linear(rng, n):
    X = 50 + rng.normal(size=(n, 4))
    return LinearMap(Scaling(np.full(4, 50.0), np.full(4, 2.0))), X, (X - 50) / 2


def on_indicators(rng, n):
    X = np.c_[rng.normal(size=n), rng.integers(3, size=n)]
    W, a = rng.normal(size=(20, 4)), np.ones(20)
    inner = FourierMap(Scaling.identity(4), W, a)
    features = OnIndicators(inner, 2, np.array([0, 1, 1, 1]), np.array([-1, 0, 1, 2]))
    return features, X, sinusoids(np.c_[X[:, 0], X[:, 1:] == np.arange(3)], W, a)


def learnt(rng, n):
    """A number, which fades to its mean beyond its knots; a category; and an embedded one."""
    knots, shares = np.array([-2.0, -0.5, 0.3, 2.0]), np.array([0.2, 0.3, 0.3, 0.2, 0.0])
    terms = (
        ColumnTerm(0, "number", knots, 5),
        ColumnTerm(1, "category", np.empty(0), 3),
        ColumnTerm(2, "embedded", np.empty(0), 11),
    )
    X = np.c_[1.2 * rng.normal(size=n), rng.integers(3, size=n), rng.integers(11, size=n)]
    hats = np.column_stack([np.interp(X[:, 0], knots, row) for row in np.eye(5, 4)])
    lost = np.clip(np.abs(X[:, :1]) - 2, 0, 1)
    blocks, waves, effects = [], [], 0
    for panels in (2, 1):
        sizes = (panels, 8 + RANK, 64), (8 + RANK, 2), (11, RANK)
        blocks.append(block := Tables(*(rng.normal(0, 0.3, size).astype("f4") for size in sizes)))
        others = np.c_[np.eye(3)[X[:, 1].astype(int)], block.embedding[X[:, 2].astype(int)]]
        for table in 2j * np.pi * block.phases.astype(float):
            own = (1 - lost) * np.exp(hats @ table[:5]) + lost * (shares @ np.exp(table[:5]))
            phasors = own * np.exp(others @ table[5:])
            waves += [phasors.real, phasors.imag]
        effects = effects + np.c_[(1 - lost) * hats + lost * shares, others] @ block.effects
    guard = ExtrapolationGuard(0, shares, np.array([0.0, 1.0]), np.array([1.0, 0.0]), np.ones(2))
    return PhaseMap(3, terms, tuple(blocks), (guard,)), X, np.hstack([*waves, effects])


def layered(rng, n):
    """The same with hidden units, of which the first block's read one of its two panels."""
    first, X, Z = learnt(rng, n)
    layers, units, sums = [], [], Z[:, -2:]
    for z, count in ((Z[:, :256], 128), (Z[:, 256:384], 64)):
        sizes = (128, count), count, (z.shape[1], 2)
        layers.append(layer := Layer(*(rng.normal(0, 0.1, size).astype("f4") for size in sizes)))
        a = z[:, :128] @ layer.hidden + layer.bias
        units.append(a * (1 + a / np.sqrt(a**2 + 0.3)) / 2)
        sums = sums + z @ layer.direct
    return replace(first, layers=tuple(layers)), X, np.hstack([*units, sums])


MAPS = {
    "fourier": fourier,
    "float32 rows": lambda rng, n: fourier(rng, n, dtype="float32"),
    "one column": lambda rng, n: fourier(rng, n, d=1, m=1),
    "wide": lambda rng, n: fourier(rng, n, d=100, m=300),
    "timestamps": lambda rng, n: fourier(rng, n, offset=1.7e9),
    "far rows": lambda rng, n: fourier(rng, n, far=1, trends=2),
    "warped, with trends": lambda rng, n: fourier(rng, n, trends=3, warp=True),
    "trends alone": lambda rng, n: fourier(rng, n, m=0, trends=3),
    "hadamard": structured,
    "linear": linear,
    "indicators": on_indicators,
    "learnt": learnt,
    "learnt, with hidden units": layered,
}
