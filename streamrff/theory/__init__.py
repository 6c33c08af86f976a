"""How many features are enough: the quantities of three papers, computed densely.

- Ridge: Avron, Kapralov, Musco, Musco, Velingker and Zandieh, *Random Fourier Features for
  Kernel Ridge Regression*.
- Sketching: Belhadji and Gribonval, *Revisiting RIP guarantees for sketching operators on
  mixture models*.
- Kernel PCA: Sriperumbudur and Sterge, *Approximate Kernel PCA Using Random Features*.

Frequencies are angular throughout: a feature is exp(i w.x). A kernel gives its matrix when
called, as in `Gaussian(2.0)(X)`. These are n x n, so pass a sample of a few thousand rows.
"""

from streamrff.theory.mixtures import coherence, mixture_mmd, separation, sketch_size
from streamrff.theory.pca import (
    effective_dimension,
    exact_kernel_pca,
    pca_features_needed,
    reconstruction_errors,
)
from streamrff.theory.pca_bounds import pca_error_bounds
from streamrff.theory.ridge import (
    leverage,
    modified_features_needed,
    ridge_features_needed,
    ridge_risk,
    spectral_error,
    statistical_dimension,
)
from streamrff.theory.rip import rip_constant

__all__ = [
    "coherence",
    "effective_dimension",
    "exact_kernel_pca",
    "leverage",
    "mixture_mmd",
    "modified_features_needed",
    "pca_error_bounds",
    "pca_features_needed",
    "reconstruction_errors",
    "ridge_features_needed",
    "ridge_risk",
    "rip_constant",
    "separation",
    "sketch_size",
    "spectral_error",
    "statistical_dimension",
]
