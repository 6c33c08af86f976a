"""Kernel learning on data larger than memory.

Everything supported is named in ``__all__`` here, in ``streamrff.theory`` and in
``streamrff.plots``. The names load on first use, so importing the package is instant.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from streamrff import plots, theory
    from streamrff.core.kernels import Gaussian, Laplacian, Linear, Matern
    from streamrff.engine.opening import open
    from streamrff.models.classifier import KernelRidgeClassifier
    from streamrff.models.drift import MMDTest, mmd_test
    from streamrff.models.fourier import FourierFeatures
    from streamrff.models.joint import fit_together, merge
    from streamrff.models.kmeans import CompressiveKMeans
    from streamrff.models.mixture import CompressiveGaussianMixture
    from streamrff.models.pca import KernelPCA
    from streamrff.models.persistence import load
    from streamrff.models.public_design import sketch_design
    from streamrff.models.ridge import KernelRidge
    from streamrff.models.sketch import Sketch
    from streamrff.models.sketcher import sketch
    from streamrff.models.spectral import SpectralClustering

__all__ = [
    "CompressiveGaussianMixture",
    "CompressiveKMeans",
    "FourierFeatures",
    "Gaussian",
    "KernelPCA",
    "KernelRidge",
    "KernelRidgeClassifier",
    "Laplacian",
    "Linear",
    "MMDTest",
    "Matern",
    "Sketch",
    "SpectralClustering",
    "fit_together",
    "load",
    "merge",
    "mmd_test",
    "open",
    "plots",
    "sketch",
    "sketch_design",
    "theory",
]

_HOMES = {
    "CompressiveGaussianMixture": "models.mixture",
    "CompressiveKMeans": "models.kmeans",
    "FourierFeatures": "models.fourier",
    "Gaussian": "core.kernels",
    "KernelPCA": "models.pca",
    "KernelRidge": "models.ridge",
    "KernelRidgeClassifier": "models.classifier",
    "Laplacian": "core.kernels",
    "Linear": "core.kernels",
    "MMDTest": "models.drift",
    "Matern": "core.kernels",
    "Sketch": "models.sketch",
    "SpectralClustering": "models.spectral",
    "fit_together": "models.joint",
    "load": "models.persistence",
    "merge": "models.joint",
    "mmd_test": "models.drift",
    "open": "engine.opening",
    "sketch": "models.sketcher",
    "sketch_design": "models.public_design",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
