"""The flags that say how to read a table."""

import numpy as np
import pandas as pd

QUICK = "--kernel gaussian --features 32 --bandwidth 2 --alpha 0.1"
ROWS = np.random.default_rng(0).normal(size=(60, 3)).round(3)


def test_the_flags_settle_a_file_and_predict_remembers_them(run):
    table = pd.DataFrame(ROWS, columns=["column_1", "column_2", "column_3"])
    table.iloc[4, 0] = np.nan
    table.to_csv("clean.csv", index=False)
    table.to_csv("t.csv", index=False, header=False, sep=":", na_rep="-999")
    flags = "--no-header --delimiter : --na-values=-999,Unknown"
    run(f"ridge t.csv --target column_3 --out m.zarr {QUICK} {flags}")
    run(f"ridge clean.csv --target column_3 --out clean.zarr {QUICK}")
    run("predict clean.zarr clean.csv --out expected.csv")
    run(f"predict clean.zarr t.csv --out told.csv {flags}")
    run("predict m.zarr t.csv --out remembered.csv")
    for name in ("told.csv", "remembered.csv"):
        np.testing.assert_allclose(pd.read_csv(name), pd.read_csv("expected.csv"))


def test_predict_writes_a_row_for_each_record_and_quotes_words(run):
    table = pd.DataFrame(ROWS, columns=list("aby")).astype(object)
    table.to_csv("t.csv", index=False)
    run(f"ridge t.csv --target y --missing drop --out m.zarr {QUICK}")
    table.iloc[[5, 59]], table.iloc[9, 0] = np.nan, "Unknown"
    table.to_csv("new.csv", index=False)
    done = run("predict m.zarr new.csv --out p.parquet")
    assert np.flatnonzero(pd.read_parquet("p.parquet").prediction.isna()).tolist() == [5, 9, 59]
    assert "'Unknown'" in done.err and "na_values=" in done.err


def test_long_labels_are_written_in_full(run):
    labels = 2**60 + 1 + (ROWS[:, 0] > 0)
    table = pd.DataFrame({"x": ROWS[:, 0] + 9 * (ROWS[:, 0] > 0), "cell": labels})
    table.to_csv("t.csv", index=False)
    run(f"ridge t.csv --target cell --classify --missing drop --out m.zarr {QUICK}")
    run("predict m.zarr t.csv --out p.csv")
    assert pd.read_csv("p.csv").prediction.tolist() == labels.tolist()


def test_predict_and_score_count_the_cells_that_they_impute(run):
    table = pd.DataFrame(ROWS, columns=list("aby")).astype(object)
    table.to_csv("t.csv", index=False)
    run(f"ridge t.csv --target y --out m.zarr {QUICK}")
    table.loc[[3, 9], "b"] = "#DIV/0!", None
    table.to_csv("new.csv", index=False)
    for command in ("predict m.zarr new.csv --std --out p.csv", "score m.zarr new.csv"):
        assert run(f"{command} --json").facts["values_imputed"] == {"b": 2}
