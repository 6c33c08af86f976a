"""Plots of fitted objects. Each takes an optional ``ax``, and returns the axes that it drew on."""

from streamrff.plots.clustering import cluster_choice, clusters
from streamrff.plots.dependence import effect
from streamrff.plots.pca import scores, spectrum
from streamrff.plots.ridge import importance, tuning
from streamrff.plots.shapley import beeswarm, waterfall

__all__ = [
    "beeswarm",
    "cluster_choice",
    "clusters",
    "effect",
    "importance",
    "scores",
    "spectrum",
    "tuning",
    "waterfall",
]
