"""A table with a log gives its live rows, or is refused."""

import json
import shutil
import sys

import deltalake
import fsspec
import pandas as pd
import pytest

import streamrff as sr


def rows(frame):
    return sorted(zip(frame.site, frame.x, strict=True))


@pytest.fixture
def delta(tmp_path):
    path = tmp_path / "t"
    for mode, x in (("error", [1.0, 2, 3]), ("overwrite", [4.0, 5, 6]), ("append", [7.0, 8, 9])):
        frame = pd.DataFrame({"x": x, "site": ["a", "a", "b c/%"]})
        deltalake.write_deltalake(path, frame, mode=mode, partition_by=["site"])
    deltalake.DeltaTable(path).create_checkpoint()
    deltalake.DeltaTable(path).delete("x = 5")
    return path


LIVE = [("a", 4), ("a", 7), ("a", 8), ("b c/%", 6), ("b c/%", 9)]


@pytest.mark.parametrize("pattern", ["t", "", "t/**", "t/*", "t/*/*.parquet", "**/*.parquet"])
def test_a_delta_table_gives_its_live_rows(delta, pattern):
    assert rows(sr.open(delta.parent / pattern).compute()) == LIVE


def test_a_subfolder_and_a_list_of_files_give_live_rows(delta):
    assert sorted(sr.open(delta / "site=a").compute().x) == [4, 7, 8]
    with pytest.warns(UserWarning, match="no longer part of its Delta table"):
        assert sorted(sr.open(list(delta.glob("site=a/*"))).compute().x) == [4, 7, 8]


def test_a_delta_table_on_any_file_system(delta):
    memory = fsspec.filesystem("memory")
    memory.put(str(delta), "/lake/t", recursive=True)
    try:
        assert rows(sr.open("memory://lake/t").compute()) == LIVE
    finally:
        memory.rm("/lake", recursive=True)
    assert rows(sr.open(shutil.make_archive(delta, "zip", delta)).compute()) == LIVE


def test_the_log_gives_the_columns_and_their_types(tmp_path):
    old = pd.DataFrame({"x": [1.0, 2], "code": ["007", "7"]})
    deltalake.write_deltalake(tmp_path, old, partition_by=["code"])
    new = pd.DataFrame({"x": [3.0], "code": ["7"], "z": [5.0], "note": ["late"]})
    deltalake.write_deltalake(tmp_path, new, mode="append", schema_mode="merge")
    expected = deltalake.DeltaTable(tmp_path).to_pandas().sort_values("x")
    found = sr.open(tmp_path).compute().sort_values("x")
    for name in expected:
        assert found[name].isna().tolist() == expected[name].isna().tolist()
        assert found[name].dropna().tolist() == expected[name].dropna().tolist()


def test_a_lost_live_file_is_an_error(delta):
    shutil.rmtree(delta / "site=a")
    with pytest.raises(ValueError, match="lacks 2 of its current files"):
        sr.open(delta)


def test_without_deltalake_the_cure_is_named(delta, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(ValueError, match="pip install deltalake"):
        sr.open(delta / "*/*.parquet")


def test_deletion_vectors_are_refused_once_they_are_used(tmp_path):
    settings = {"delta.enableDeletionVectors": "true"}
    deltalake.write_deltalake(tmp_path, pd.DataFrame({"x": range(40)}), configuration=settings)
    assert len(sr.open(tmp_path).compute()) == 40
    log = (tmp_path / f"_delta_log/{0:020}.json").read_text().splitlines()
    (add,) = (action["add"] for action in map(json.loads, log) if "add" in action)
    vector = {"storageType": "i", "sizeInBytes": 44, "cardinality": 6}
    vector["pathOrInlineDv"] = "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"
    actions = [{"remove": {"path": add["path"], "dataChange": True}}]
    actions.append({"add": add | {"deletionVector": vector}})
    (tmp_path / f"_delta_log/{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(ValueError, match="uses deletion vectors.*Export"):
        sr.open(tmp_path)


def test_column_mapping_is_refused(tmp_path):
    settings = {"delta.columnMapping.mode": "name"}
    deltalake.write_deltalake(tmp_path, pd.DataFrame({"x": [1.0]}), configuration=settings)
    with pytest.raises(ValueError, match="uses column mapping.*Export"):
        sr.open(tmp_path)


@pytest.mark.parametrize("pattern", ["", "t", "t/data", "t/data/*.parquet", "**/*.parquet"])
@pytest.mark.parametrize(
    ("kind", "log"),
    [("Iceberg", "metadata/v1.metadata.json"), ("Hudi", ".hoodie/hoodie.properties")],
)
def test_iceberg_and_hudi_are_refused(tmp_path, kind, log, pattern):
    for name in (log, "data/0.parquet"):
        (tmp_path / "t" / name).parent.mkdir(parents=True)
    (tmp_path / "t" / log).write_text("{}")
    pd.DataFrame({"x": [1.0]}).to_parquet(tmp_path / "t/data/0.parquet")
    with pytest.raises(ValueError, match=f"{kind} table.*Export"):
        sr.open(tmp_path / pattern)
    assert len(sr.open(tmp_path / "t/data/0.parquet").compute()) == 1


def test_columns_outside_the_schema_are_hidden(tmp_path):
    """Row tracking keeps its ids in the data files."""
    for x in ([1.0, 2], [3.0]):
        deltalake.write_deltalake(tmp_path, pd.DataFrame({"x": x}), mode="append")
    file = min(tmp_path.glob("*.parquet"))
    pd.read_parquet(file).assign(**{"_row-id-col-1": 7}).to_parquet(file)
    found = sr.open(tmp_path).compute()
    assert (list(found), sorted(found.x)) == (["x"], [1, 2, 3])


def test_a_partition_is_a_number_however_it_is_spelt(tmp_path):
    rates = [1e-05, -2.5e-07, 0.5, 1e22]
    frame = pd.DataFrame({"x": range(4), "rate": rates, "code": ["1e-05", "2", "3", "4"]})
    deltalake.write_deltalake(tmp_path, frame, partition_by=["rate", "code"])
    found = sr.open(tmp_path).compute().sort_values("x")
    assert (found.rate.tolist(), found.code.tolist()) == (rates, frame.code.tolist())
