"""The commands. Their work is imported only once one runs, so --help is quick."""

import importlib
from inspect import Parameter, Signature
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer
from typer.core import TyperCommand

import streamrff
from streamrff.cli.options import ARGUMENTS, FLAGS, GROUPS, REQUIRED, Options

app = Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)

_SHARED = (
    "json plot overwrite columns exclude variable sample_dims missing na_values text header "
    "delimiter encoding decimal date_format storage_option scheduler workers memory_limit device "
    "seed"
)
_FIT = "data out weights like checkpoint dry_run standardize"
_EPILOG = "Messages name an option as Python does: na_values= is --na-values here."


class _GroupedHelp(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        records = {p.name: p.get_help_record(ctx) for p in self.params}
        for title, names in GROUPS.items():
            if listed := [records[name] for name in names if name in records]:
                with formatter.section(title):
                    formatter.write_dl(listed)


def _command(name: str, module: str, summary: str, flags: str, **defaults: Any) -> None:
    """Its work is ``run_<name>`` in that module, or else ``run``."""

    def run(**values: Any) -> None:
        from streamrff.cli.outputs import guard_outputs

        guard_outputs(options := Options.parsed(name, values))
        work = vars(importlib.import_module(f"streamrff.cli.{module}"))
        (work.get(f"run_{name}") or work["run"])(options)

    parameters = []
    for key in f"{flags} {_SHARED}".split():
        flag, default = FLAGS[key], defaults.get(key, FLAGS[key].default)
        kind = Argument if key in ARGUMENTS else Option
        variable = "DASK_SCHEDULER_ADDRESS" if key == "scheduler" else None
        declared = kind(
            default, *flag.names.split(), help=flag.help, min=flag.least, envvar=variable
        )
        parameters.append(
            Parameter(key, Parameter.KEYWORD_ONLY, default=declared, annotation=flag.type)
        )
    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name, cls=_GroupedHelp, help=summary, epilog=_EPILOG)(run)


def _version(wanted: bool) -> None:
    if wanted:
        print(streamrff.__version__)
        raise Exit


@app.callback()
def _main(
    version: Annotated[
        bool, Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Kernel ridge, kernel PCA and clustering on data larger than memory."""


_command("demo", "demo", "Fit three models in one pass, on a local cluster.", "rows folder")
_command(
    "cluster",
    "fit",
    "Find k-means clusters in data, or in a saved sketch.",
    f"{_FIT} clusters frequencies bandwidth metric refine keep_sketch init balance coslat patterns",
)
_command(
    "spectral",
    "fit",
    "Find clusters that are connected rather than round.",
    f"{_FIT} clusters cells metric",
    clusters=REQUIRED,
)
_command(
    "ridge",
    "fit",
    "Fit a self-tuned kernel ridge regression or classifier.",
    f"{_FIT} target classify kernel nu bandwidth alpha features sampling solver loss power "
    "quantiles class_weight validation time groups no_time no_groups time_limit",
    standardize=True,
)
_command(
    "pca",
    "fit",
    "Fit kernel principal components.",
    f"{_FIT} components kernel nu bandwidth features whiten coslat patterns solver",
    kernel="gaussian",
)
_command(
    "sketch",
    "fit",
    "Summarise data, to merge, cluster or compare later.",
    f"{_FIT} max_clusters frequencies bandwidth metric epsilon delta",
)
_command(
    "design",
    "saved",
    "Make an empty sketch from public facts, for sites to share.",
    "bounds out max_clusters frequencies bandwidth standardize expected_rows epsilon delta",
    out=REQUIRED,
    max_clusters=20,
)
_command("merge", "saved", "Add up saved sketches or models.", "saved out", out=REQUIRED)
_command("drift", "drift", "Say whether data has changed, and in which columns.", "first second")
_command(
    "predict",
    "predict",
    "Write a model's output for each row, in input order.",
    "model data out std interval exposure proba threshold distance keep coords",
    out=REQUIRED,
)
_command(
    "explain",
    "predict",
    "Write each column's share of each of a ridge model's predictions.",
    "model data out output keep coords",
    out=REQUIRED,
)
_command(
    "dedup",
    "curation",
    "List the rows that lie near an earlier one, with a k-means model.",
    "model data out within keep",
    out=REQUIRED,
)
_command("export", "saved", "Write a model as an ONNX file.", "model out", out=REQUIRED)
_command(
    "score",
    "score",
    "Judge a model on other rows, beside a constant model.",
    "model data target weights",
)
_command(
    "update",
    "saved",
    "Add files to a saved model, or take them back.",
    "model data out subtract decay keep_features target weights",
    data=None,
    out=REQUIRED,
)
_command("info", "info", "Describe a saved file or a data set.", "path")
