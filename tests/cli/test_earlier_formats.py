"""The command tells of the rows in an old file, and an update writes one without them."""

import shutil

from tests.fixtures.cases import HERE, X


def test_info_counts_the_rows_of_an_old_file_until_it_is_saved_again(run):
    shutil.unpack_archive(HERE / "format-2" / "ridge.zip", ".")
    assert run("info saved.zarr --json").facts["raw_rows"] == len(X)
    run("update saved.zarr --decay 1 -o new.zarr")
    facts = run("info new.zarr --json").facts
    assert (facts["raw_rows"], facts["rows"]) == (0, len(X))
