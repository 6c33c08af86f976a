"""How good the clusters, mixtures and tests are. Nothing here is timed."""

import warnings

import numpy as np

import streamrff as sr
from benchmarks.clustering_data import Blobs, real_sets, reference, squared_error, unchecked
from benchmarks.harness import Report, benchmark, save_figure, target

_TARGETS = {"birch1": (1.01, 1.03), "birch2": (1.01, 1.03), "blobs": (1.01, 1.05)}
_TARGETS |= {"Fashion-MNIST": (1.02, 1.08), "protein": (1.02, 1.08)}


def _both_ways(X: np.ndarray, k: int, seed: int) -> list[float]:
    model = sr.CompressiveKMeans(k, random_state=seed).fit(X)
    decoded = sr.CompressiveKMeans(k, random_state=seed).fit(model.sketch_)
    return [squared_error(X, fit.cluster_centers_) for fit in (model, decoded)]


@benchmark
def clustering_quality(quick: bool) -> Report:
    blobs = [Blobs(10, 8, 3), Blobs(20, 16, 2), Blobs(50, 4, 20), Blobs(50, 32, 4)]
    sets = [
        (f"blobs, spread {b.spread}", *b.draw(100_000), b.k) for b in blobs[: 1 if quick else 4]
    ]
    rows, margins = [], []
    for name, X, labels, k in [*real_sets(quick), *sets]:
        X = X.astype(np.float64)
        best, found = reference(X, labels, k)
        ordered = X[np.argsort(found, kind="stable")]
        variants = [(np.random.default_rng(0).permutation(X), 1.0), (ordered, 1e-4), (ordered, 1e6)]
        ratios = np.array(
            [
                np.median([_both_ways(rows * unit, k, s) for s in range(1 if quick else 5)], axis=0)
                / (best * unit**2)
                for rows, unit in variants
            ]
        )
        goals = _TARGETS.get(name.split(",")[0], (1.01, 1.02))
        margins.append(ratios.max(axis=0) / goals)
        row = {"Data": name, "Rows": len(X), "d": X.shape[1], "k": k}
        for way, column, goal in zip(("fit(X)", "fit(sketch)"), ratios.T, goals, strict=True):
            row[f"`{way}`"] = f"{column[0]:.3f}"
            row[f"`{way}`, sorted and scaled"] = f"{column[1:].max():.3f}"
            row[f"`{way}` target"] = f"{goal}"
        rows.append(row)
    worst = np.max(margins, axis=0)
    return Report(
        "Clustering: quality against full k-means",
        "Squared error on all rows, over that of the better of scikit-learn's `KMeans(n_init=10)` "
        'and Lloyd from the true centres. Median of 5 seeds, default settings. "Sorted and '
        'scaled" is the worse of two runs on rows sorted by cluster, times 1e-4 and 1e6. The SIPU '
        "sets are Fränti's and colleagues'. Fashion-MNIST is in 20 principal components, protein "
        "is standardised, and blobs have weights from 1 to 100. The sample of `fit(X)` holds every "
        "row of the sets under 24,576 rows.",
        rows,
        [
            target("Worst `fit(X)` figure over its target", worst[0], at_most=1),
            target("Worst `fit(sketch)` figure over its target", worst[1], at_most=1),
        ],
    )


@benchmark
def clustering_worst_seed(quick: bool) -> Report:
    seeds, rows = range(2 if quick else 20), []
    for name, X, labels, k in real_sets(quick):
        if labels is None:
            break
        sketches = (sr.sketch(X, max_clusters=k, random_state=seed) for seed in seeds)
        fits = [sr.CompressiveKMeans(k, random_state=s).fit(one) for s, one in enumerate(sketches)]
        errors = np.array([squared_error(X, fit.cluster_centers_) for fit in fits])
        ratios = errors / reference(X, labels, k)[0]
        row = {"Data": name, "k": k, "Median": f"{np.median(ratios):.3f}"}
        rows.append(row | {"Worst": f"{ratios.max():.3f}"})
    return Report(
        "Clustering: the decoder's worst seed",
        f"`fit(sketch)` on the SIPU sets with {len(seeds)} seeds. Squared error is over that of "
        "the better of `KMeans(n_init=10)` and Lloyd from the true centres.",
        rows,
        [target("The worst of all", max(float(row["Worst"]) for row in rows), at_most=1.04)],
    )


@benchmark
def clustering_far_cluster(quick: bool) -> Report:
    n, blobs = 200_000 if quick else 10_000_000, Blobs(7, 8, 5)
    X, _ = blobs.draw(n)
    rng, rows = np.random.default_rng(1), []
    places = {"shuffled": rng.choice(n, n // 2000, replace=False)}
    places["contiguous"] = n // 3 + np.arange(n // 2000)
    for distance in (100, 10**6) if quick else (100, 10**4, 10**6):
        far = np.full(blobs.d, distance / np.sqrt(blobs.d))
        for layout, where in places.items():
            saved, X[where] = X[where], far + rng.normal(size=(len(where), blobs.d))
            with warnings.catch_warnings(action="ignore"):
                sketch = sr.sketch(X, max_clusters=8, random_state=0)
            X[where] = saved
            try:
                centers = sr.CompressiveKMeans(8, random_state=0).fit(sketch).cluster_centers_
                miss, refused = float(np.linalg.norm(centers - far, axis=1).min()), False
            except ValueError:
                miss, refused = np.nan, True
            row = {"Distance (sigmas)": distance, "Stored": layout, "Nearest centre (sigmas)": miss}
            rows.append(row | {"Found": miss < 3, "Refused": refused})
    failures = sum(
        not (row["Found"] or (row["Refused"] and row["Stored"] == "contiguous")) for row in rows
    )
    return Report(
        "Clustering: a light, far cluster",
        f"{n:,} rows x 8 in seven clusters, and an eighth that holds 0.05% of them. The fit has "
        "the sketch alone.",
        rows,
        [target("Missed when shuffled, or missed and not refused", failures, at_most=0)],
    )


def _mixture_rows(shape: str, k: int, d: int, n: int, rng: np.random.Generator) -> np.ndarray:
    spreads = rng.uniform(0.4, 1.6, (k, 1 if shape == "spherical" else d))
    labels = rng.choice(k, n, p=rng.dirichlet(np.full(k, 3.0)))
    X = rng.normal(size=(n, d)) * spreads[labels]
    if shape == "full":
        X = np.einsum("nij,nj->ni", np.linalg.qr(rng.normal(size=(k, d, d)))[0][labels], X)
    return X + 6 / np.sqrt(d) * rng.normal(size=(k, d))[labels]


@benchmark
def clustering_mixtures(quick: bool) -> Report:
    from sklearn.mixture import GaussianMixture

    n, rows = 5000 if quick else 100_000, []
    for shape in ("spherical", "diag", "full"):
        for k, d in [(3, 2)] if quick else [(5, 2), (10, 8)]:
            X, test = np.split(
                _mixture_rows(shape, k, d, n + 20_000, np.random.default_rng(d)), [n]
            )
            peer = GaussianMixture(k, covariance_type=shape, n_init=5, random_state=0).fit(X)
            scores = []
            for seed in range(1 if quick else 5):
                model = sr.CompressiveGaussianMixture(k, covariance_type=shape, random_state=seed)
                sketch = sr.sketch(X, max_clusters=k, random_state=seed)
                scores.append([model.fit(source).score(test) for source in (X, sketch)])
            gains = np.median(scores, axis=0) - peer.score(test)
            row = {"Covariance": shape, "d": d, "k": k, "scikit-learn": f"{peer.score(test):.3f}"}
            rows.append(
                row
                | {"`fit(X)`": round(gains[0], 4) + 0.0, "`fit(sketch)`": round(gains[1], 4) + 0.0}
            )
    return Report(
        "Gaussian mixtures: held-out likelihood",
        f"Mixtures of each type, {n:,} rows, with spreads from 0.4 to 1.6 along each axis. Nats a "
        "row for `GaussianMixture(n_init=5)`, and our gain over it: the median of 5 seeds.",
        rows,
        [
            target(f"Largest loss of {way}", max(-row[way] for row in rows), at_most=0.05)
            for way in ("`fit(X)`", "`fit(sketch)`")
        ],
    )


@benchmark
def clustering_choice(quick: bool) -> Report:
    rows = []
    for name, X, _, k in real_sets(quick):
        if name in ("s1", "s2", "s3", "s4", "unbalance"):
            fits = [
                sr.CompressiveKMeans("auto", random_state=s).fit(X)
                for s in range(1 if quick else 5)
            ]
            row = {"Data": name, "True k": k}
            row["`fit(X)`"] = ", ".join(str(model.n_clusters_) for model in fits)
            row["`fit(sketch)`"] = ", ".join(_chosen_from(model.sketch_) for model in fits)
            rows.append(row)
    method = 'What `n_clusters="auto"` chose, with each of 5 seeds.'
    return Report("Clustering: choosing k", method, rows)


def _chosen_from(sketch: sr.Sketch) -> str:
    try:
        return str(sr.CompressiveKMeans("auto", random_state=0).fit(sketch).n_clusters_)
    except ValueError:
        return "refused"


@benchmark
def clustering_drift(quick: bool) -> Report:
    rng, trials, rows = np.random.default_rng(0), 20 if quick else 500, []
    for n, other, d in ((30, 30, 2), (200, 5000, 10), (2000, 2000, 10)):
        pvalues = np.array(
            [
                sr.mmd_test(
                    *np.split(rng.standard_t(5, (n + other, d)), [n]),
                    n_resamples=999,
                    random_state=s,
                ).pvalue
                for s in range(trials)
            ]
        )
        rates = {f"Rejected at {a}": float(np.mean(pvalues <= a)) for a in (0.01, 0.05, 0.2)}
        rows.append({"Rows of X": n, "Rows of Y": other, "d": d, **rates})
    X, Y = rng.standard_normal((2, 100_000 if quick else 1_000_000, 10), dtype=np.float32)
    Y[:, 3] += 0.05
    shifted = sr.mmd_test(X, Y, random_state=0).pvalue
    return Report(
        "Drift: calibration and power of `mmd_test`",
        f"Both samples come from one Student t distribution; {trials} trials a row, so a rate of "
        f"0.05 has a standard error of {np.sqrt(0.05 * 0.95 / trials):.3f}.",
        rows,
        [
            target(
                f"p-value of a 0.05 sigma shift in 1 of 10 columns, {len(X):,} rows",
                shifted,
                at_most=0.001,
            )
        ],
    )


@benchmark
def clustering_phase_transition(quick: bool) -> Report:
    import matplotlib.pyplot as plt

    sizes, trials = ((1, 4), 2) if quick else ((0.5, 1, 1.5, 2, 2.5, 3, 4, 6), 10)
    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    rows = []
    for blobs in [Blobs(5, 8, 4), Blobs(20, 4, 10), Blobs(10, 16, 3), Blobs(10, 32, 2)][
        : 1 if quick else 4
    ]:
        X, labels = blobs.draw(30_000)
        best, rates = reference(X, labels, blobs.k)[0], []
        for size in sizes:
            errors = []
            for seed in range(trials):
                m = round(size * blobs.k * blobs.d)
                sketch = sr.sketch(X, n_frequencies=m, max_clusters=blobs.k, random_state=seed)
                with unchecked():
                    model = sr.CompressiveKMeans(blobs.k, random_state=seed).fit(sketch)
                errors.append(squared_error(X, model.cluster_centers_))
            rates.append(float(np.mean(np.array(errors) <= 1.05 * best)))
        ax.plot(sizes, rates, marker="o", label=f"k = {blobs.k}, d = {blobs.d}")
        rows.append({"k": blobs.k, "d": blobs.d, **dict(zip(map(str, sizes), rates, strict=True))})
    ax.set(xlabel="frequencies / (k d)", ylabel="share of fits within 1.05")
    ax.legend()
    return Report(
        "Clustering: the phase transition",
        f"The share of {trials} fits from the sketch alone whose squared error is within 1.05 of "
        "k-means', against m / (k d). Blobs have weights from 1 to 100. The automatic size is at "
        "least 4 k (d + 2).",
        rows,
        figures=[save_figure(figure, "clustering_phase_transition")],
    )
