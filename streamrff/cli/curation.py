"""The dedup command."""

import pyarrow as pa

import streamrff
from streamrff.cli.figures import draw
from streamrff.cli.inputs import load_to_apply, open_data, storage
from streamrff.cli.messages import report
from streamrff.cli.options import Options
from streamrff.cli.session import session
from streamrff.cli.writers import ending, write_tables
from streamrff.inputs.files import File


def run(options: Options) -> None:
    model, file = load_to_apply(options), File.at(options.out, storage(options, options.out))
    if not isinstance(model, streamrff.CompressiveKMeans):
        raise ValueError(f"dedup needs k-means, and {options.model} is a {type(model).__name__}.")
    if ending(file) not in ("csv", "parquet"):
        raise ValueError(f"dedup writes a table, to .csv or .parquet; got {options.out}.")
    reading, keep = model._setup.encoding.reading(model.missing), options.keep or None
    data = open_data(options, options.data, keep or (), reading)
    with session(options, data):
        found = model.near_duplicates(data, options.within, keep=keep)
    table = pa.Table.from_pandas(found, preserve_index=False)
    write_tables(file, iter([table[:0], table]))
    report({"duplicates": len(found), "saved": options.out}, as_json=options.json)
    draw(options, [lambda ax: (ax.hist(found["distance"], 50), ax.set(xlabel="distance"))])
