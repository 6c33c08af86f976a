"""The commands and their flags. The work is imported only once one runs, so --help is quick."""

from typing import Annotated

from typer import Argument, Exit, Typer

import streamrff
from streamrff.cli.helping import GroupedHelp
from streamrff.cli.options import Fitting, Names, Shared, listed, option, with_options
from streamrff.cli.options import number_or_word as parsed

app = Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

Data = Annotated[
    list[str],
    Argument(help="Zarr, NetCDF, HDF5, .npy, Parquet or CSV: files, a folder, a glob or a URL."),
]
Bandwidth = Annotated[str, option("The kernel's sigma, or auto.")]
Features = Annotated[str, option("Random features, or auto.", "--features", "--n-features")]
Frequencies = Annotated[
    str, option("The sketch's size, or auto.", "--frequencies", "--n-frequencies")
]
Standardize = Annotated[bool, option("Give every column unit spread.")]
Metric = Annotated[str, option("euclidean or cosine.")]
Kernel = Annotated[str, option("gaussian, laplacian or matern.")]
Delta = Annotated[float | None, option("The budget's delta.  [default: 1e-6]")]
Coslat = Annotated[bool, option("Weigh a grid's cells for latitude.", "--coslat")]
Saved = Annotated[str, Argument(help="A saved model.")]
Target = Annotated[
    Names, option("The column, variable or file of true values.  [default: the model's]")
]
Weights = Annotated[str | None, option("The column or variable that weighs the rows.")]
Nu = Annotated[float, option("The Matern kernel's smoothness.")]


def _version(wanted: bool) -> None:
    if wanted:
        print(streamrff.__version__)
        raise Exit


@app.callback()
def _main(
    version: Annotated[
        bool, option("Print the version.", "--version", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Kernel ridge, kernel PCA and clustering on data larger than memory."""


@app.command(cls=GroupedHelp)
@with_options
def demo(
    options: Shared,
    rows: Annotated[float, option("Rows to generate, at 36 bytes each.", min=1000)] = 1_000_000,
    folder: Annotated[str | None, option("Where to put the store, which is then removed.")] = None,
) -> None:
    """Fit three models in one pass, on a local cluster."""
    from streamrff.cli.demo import run_demo

    run_demo(options, int(rows), folder)


@app.command(cls=GroupedHelp)
@with_options
def cluster(
    options: Fitting,
    data: Data,
    clusters: Annotated[str, option("How many, or auto.", "--clusters", "-k")] = "auto",
    frequencies: Frequencies = "auto",
    bandwidth: Bandwidth = "auto",
    standardize: Standardize = False,
    metric: Metric = "euclidean",
    refine: Annotated[int, option("Exact Lloyd passes to add.", min=0)] = 0,
    keep_sketch: Annotated[bool, option("Make a sketch too. Without one it is quicker.")] = True,
    coslat: Coslat = False,
    patterns: Annotated[
        str | None, option("Write the centres: .nc, .zarr, .csv or .parquet.")
    ] = None,
) -> None:
    """Find k-means clusters in data, or in a saved sketch."""
    from streamrff.cli.fitting import run_fit

    model = streamrff.CompressiveKMeans(
        parsed(clusters),
        n_frequencies=parsed(frequencies),
        bandwidth=parsed(bandwidth),
        standardize=standardize,
        metric=metric,
        refine=refine,
        keep_sketch=keep_sketch,
        column_weights="coslat" if coslat else None,
    )
    run_fit(options, model, data, patterns=patterns)


@app.command(cls=GroupedHelp)
@with_options
def spectral(
    options: Fitting,
    data: Data,
    clusters: Annotated[int, option("How many.", "--clusters", "-k")],
    cells: Annotated[str, option("The graph's size, or auto.", "--cells", "--n-cells")] = "auto",
    standardize: Standardize = False,
    metric: Metric = "euclidean",
) -> None:
    """Find clusters that are connected rather than round."""
    from streamrff.cli.fitting import run_fit

    model = streamrff.SpectralClustering(
        clusters, n_cells=parsed(cells), standardize=standardize, metric=metric
    )
    run_fit(options, model, data)


@app.command(cls=GroupedHelp)
@with_options
def ridge(
    options: Fitting,
    data: Data,
    target: Annotated[
        Names, option("The column or variable to predict, or a file of its values.")
    ] = None,
    classify: Annotated[bool, option("The target holds class labels.", "--classify")] = False,
    kernel: Kernel = "auto",
    nu: Nu = 1.5,
    bandwidth: Bandwidth = "auto",
    alpha: Annotated[str, option("The ridge penalty, or auto.")] = "auto",
    features: Features = "2048",
    sampling: Annotated[str, option("How frequencies are drawn.")] = "auto",
    solver: Annotated[str, option("direct, newton, cg or auto.")] = "auto",
    loss: Annotated[str | None, option("squared, poisson for counts, or logistic.")] = None,
    validation: Annotated[
        str | None, option("Rows like those to be predicted, to choose the model by.")
    ] = None,
    time: Annotated[str | None, option("The column of times: later rows validate.")] = None,
    groups: Annotated[str | None, option("The column of entities: new ones validate.")] = None,
    no_time: Annotated[bool, option("Look for no time in the data.", "--no-time")] = False,
    no_groups: Annotated[bool, option("Look for no repeated entities.", "--no-groups")] = False,
    time_limit: Annotated[
        float | None, option("Seconds for tuning and training, before the pass.")
    ] = None,
    standardize: Standardize = True,
) -> None:
    """Fit a self-tuned kernel ridge regression or classifier."""
    if not target:
        raise ValueError("ridge needs --target: the column or variable to predict.")
    if (time and no_time) or (groups and no_groups):
        raise ValueError("Give --time or --no-time, and --groups or --no-groups, but not both.")
    from streamrff.cli.fitting import run_fit

    model = (streamrff.KernelRidgeClassifier if classify else streamrff.KernelRidge)(
        kernel=kernel,
        nu=nu,
        bandwidth=parsed(bandwidth),
        alpha=parsed(alpha),
        n_features=parsed(features),
        sampling=sampling,
        solver=solver,
        time_limit=time_limit,
        standardize=standardize,
    )
    model.set_params(loss=loss or model.loss)
    keys = {"time": False if no_time else time, "groups": False if no_groups else groups}
    run_fit(options, model, data, target, validation, keys=keys)


@app.command(cls=GroupedHelp)
@with_options
def pca(
    options: Fitting,
    data: Data,
    components: Annotated[
        str, option("How many, or a share of the variance.", "--components", "--n-components", "-k")
    ] = "10",
    kernel: Kernel = "gaussian",
    nu: Nu = 1.5,
    bandwidth: Bandwidth = "auto",
    features: Features = "2048",
    standardize: Standardize = False,
    whiten: Annotated[bool, option("Give the scores unit variance.", "--whiten")] = False,
    coslat: Coslat = False,
    patterns: Annotated[
        str | None, option("Write the components' patterns: .nc, .zarr, .csv or .parquet.")
    ] = None,
    solver: Annotated[str, option("direct, subspace or auto.")] = "auto",
) -> None:
    """Fit kernel principal components."""
    from streamrff.cli.fitting import run_fit

    model = streamrff.KernelPCA(
        n_components=parsed(components),
        kernel=kernel,
        nu=nu,
        bandwidth=parsed(bandwidth),
        n_features=parsed(features),
        standardize=standardize,
        whiten=whiten,
        column_weights="coslat" if coslat else None,
        solver=solver,
        fit_inverse_transform=patterns is not None,
    )
    run_fit(options, model, data, patterns=patterns)


@app.command(cls=GroupedHelp)
@with_options
def sketch(
    options: Fitting,
    data: Data,
    max_clusters: Annotated[
        str, option("The most clusters to be found in it.", "--max-clusters", "-k")
    ] = "auto",
    frequencies: Frequencies = "auto",
    bandwidth: Bandwidth = "auto",
    standardize: Standardize = False,
    metric: Metric = "euclidean",
    epsilon: Annotated[
        float | None, option("Add noise for this privacy budget.  [default: that of --like]")
    ] = None,
    delta: Delta = None,
) -> None:
    """Summarise data, to merge, cluster or compare later."""
    if options.out is None and not options.dry_run:
        raise ValueError("sketch needs --out: where to save it.")
    from streamrff.cli.fitting import run_fit
    from streamrff.models.sketcher import Sketcher

    model = Sketcher(
        max_clusters=parsed(max_clusters),
        n_frequencies=parsed(frequencies),
        bandwidth=parsed(bandwidth),
        standardize=standardize,
        metric=metric,
    )
    run_fit(options, model, data, privacy=(epsilon, delta))


@app.command(cls=GroupedHelp)
@with_options
def design(
    options: Shared,
    bounds: Annotated[str, Argument(help="A JSON file of each column's bounds or categories.")],
    out: Annotated[str, option("Save the design here.", "--out", "-o")],
    max_clusters: Annotated[
        int, option("The most clusters to be found.", "--max-clusters", "-k")
    ] = 20,
    frequencies: Frequencies = "auto",
    bandwidth: Bandwidth = "auto",
    standardize: Annotated[bool, option("Measure each column by its bounds' width.")] = False,
    expected_rows: Annotated[int | None, option("At one site, to suit the size to.")] = None,
    epsilon: Annotated[float | None, option("The privacy budget of each site's sketch.")] = None,
    delta: Delta = None,
) -> None:
    """Make an empty sketch from public facts, for sites to share."""
    from streamrff.cli.designing import run_design

    shape = {"n_frequencies": parsed(frequencies), "bandwidth": parsed(bandwidth)}
    noise = {"expected_rows": expected_rows, "epsilon": epsilon, "delta": delta}
    settings = {"max_clusters": max_clusters, "standardize": standardize, **shape, **noise}
    run_design(options, bounds, out, settings)


@app.command(cls=GroupedHelp)
@with_options
def merge(
    options: Shared,
    saved: Annotated[list[str], Argument(help="Sketches or models, made --like each other.")],
    out: Annotated[str, option("Save the result here.", "--out", "-o")],
) -> None:
    """Add up saved sketches or models."""
    from streamrff.cli.saved import run_merge

    run_merge(options, saved, out)


@app.command(cls=GroupedHelp)
@with_options
def drift(
    options: Shared,
    first: Annotated[str, Argument(help="The earlier data, or a saved model or sketch.")],
    second: Annotated[str, Argument(help="The later data, or a saved sketch.")],
) -> None:
    """Say whether data has changed, and in which columns."""
    from streamrff.cli.drifting import run_drift

    run_drift(options, first, second)


@app.command(cls=GroupedHelp)
@with_options
def predict(
    options: Shared,
    model: Saved,
    data: Data,
    out: Annotated[str, option("A .csv, .parquet, .nc or .zarr file to write.", "--out", "-o")],
    std: Annotated[bool, option("Add a regression's standard deviation.", "--std")] = False,
    interval: Annotated[
        float | None, option("Add the ends of an interval with this coverage, like 0.9.")
    ] = None,
    proba: Annotated[bool, option("Add the classes' probabilities.", "--proba")] = False,
    distance: Annotated[bool, option("Add the distance to k-means' centre.", "--distance")] = False,
    keep: Annotated[Names, option("Input columns to copy into the output, like id.")] = None,
    coords: Annotated[
        bool, option("Write the coordinates too: Zarr then opens in xarray.", "--coords")
    ] = False,
) -> None:
    """Write a model's output for each row, in input order."""
    from streamrff.cli.predicting import Extras, run_predict

    extras = Extras(std, interval, proba, distance, listed(keep) or [], coords)
    run_predict(options, model, data, out, extras)


@app.command(cls=GroupedHelp)
@with_options
def score(
    options: Shared, model: Saved, data: Data, target: Target = None, weights: Weights = None
) -> None:
    """Judge a model on other rows, beside a constant model."""
    from streamrff.cli.scoring import run_score

    run_score(options, model, data, target or (), weights)


@app.command(cls=GroupedHelp)
@with_options
def update(
    options: Shared,
    model: Saved,
    out: Annotated[str, option("Save the new model here.", "--out", "-o")],
    data: Annotated[Names, Argument(help="The files to add, or to take back.")] = None,
    subtract: Annotated[bool, option("Take these files back out.", "--subtract")] = False,
    decay: Annotated[float | None, option("First multiply the old rows' weights by this.")] = None,
    keep_features: Annotated[
        bool, option("Do not let learnt features move, now or later.", "--keep-features")
    ] = False,
    target: Target = None,
    weights: Weights = None,
) -> None:
    """Add files to a saved model, or take them back."""
    from streamrff.cli.updating import Update, run_update

    wanted = Update(target or (), weights, subtract, decay, keep_features)
    run_update(options, model, data or [], out, wanted)


@app.command(cls=GroupedHelp)
@with_options
def info(
    options: Shared,
    path: Annotated[str, Argument(help="A saved model, sketch or checkpoint, or data.")],
) -> None:
    """Describe a saved file or a data set."""
    from streamrff.cli.describing import run_info

    run_info(options, path)
