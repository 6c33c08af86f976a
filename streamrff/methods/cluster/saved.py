"""The saved form of sketches and their models. These names are the format: see docs/format.md."""

from streamrff.core.saved import add
from streamrff.core.statistics.runs import Runs
from streamrff.methods.cluster import centers, cluster_sums, coreset, design, sketch_map, spectral
from streamrff.methods.cluster.balance import Bids
from streamrff.methods.cluster.cluster_count import ClusterChoice
from streamrff.methods.cluster.decoder.recovery import Recovery
from streamrff.methods.cluster.geometry import Geometry
from streamrff.methods.cluster.microclusters import MicroClusters, MicroMoments
from streamrff.methods.cluster.mixture import Mixture
from streamrff.methods.cluster.mixture_density import Density
from streamrff.methods.cluster.mixture_estimate import MixtureSolution
from streamrff.methods.cluster.private.box import Box
from streamrff.methods.cluster.private.mechanism import Budget
from streamrff.methods.cluster.private.noised import NoisedSums
from streamrff.methods.cluster.solution import KMeansSolution

add("geometry", Geometry, "scaling cosine")
add(
    "sketch-map",
    sketch_map.SketchMap,
    "metric unit basis frequencies max_clusters standardize bandwidth pilot_reach",
    pilot_costs=None,
    box=None,
    micro=None,
)
add("centers", centers.Centers, "metric points", offsets=None)
add("coreset-plan", coreset.CoresetPlan, "anchors rarity typical size seed", limits=None)
add("sketch-design", design.SketchDesign, "map coreset", budget=None)
add("budget", Budget, "epsilon delta")
add("expected-clusters", cluster_sums.Expected, "shares cost n_rows complete")
add("kmeans-design", cluster_sums.KMeansDesign, "map coreset standardize expected")

add(
    "phasors",
    sketch_map.Phasors,
    "sums prepared projected",
    noised=None,
    micro=None,
    runs=None,
    memory=None,
)
add("runs", Runs, "most level keys sums")
add(
    "row-sketch",
    sketch_map.RowSketch,
    "map sums moments coordinates",
    noised=None,
    micro=None,
    memory=None,
)
add("microclusters", MicroClusters, "basis scale anchors radii")
add("micro-moments", MicroMoments, "counts mass sums squares")
add("box", Box, "low high indicators")
add("noised-sums", NoisedSums, "phasors counts powers releases deviations epsilon delta")
add("coreset", coreset.Coreset, "near far", n_made_up=0)
add("cluster-totals", centers.ClusterTotals, "mass sums costs", counts=None)
add("bids", Bids, "totals weight choices costs")
add("strata", cluster_sums.Strata, "near far coreset")

add("mixture", Mixture, "shape weights means roots")
add("recovery", Recovery, "mixture loss noise baseline")
add("density", Density, "scaling whitening mixture")
add("cluster-choice", ClusterChoice, "n_clusters inertia score", distinct=True)
add(
    "kmeans-solution",
    KMeansSolution,
    "centers weights inertia recovery choice warnings",
    sizes=None,
)
add("mixture-solution", MixtureSolution, "density recovery warnings")

add("spectral-design", spectral.SpectralDesign, "cells neighbors sharpness standardize cost")
add("cell-links", spectral.Links, "totals strengths")
add("spectral-solution", spectral.SpectralSolution, "centers clusters weights sizes eigenvalues")
