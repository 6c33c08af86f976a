"""Times and entities are found where they were put, and not in tables that have none."""

import numpy as np
import pandas as pd
import pytest

from streamrff.core.blocks import Block
from streamrff.core.encoding import fit_encoding
from streamrff.core.ordinal_encoding import recode
from streamrff.inputs.memory import as_data
from streamrff.methods.ridge.detection import find_clock, find_entities


def found(table, y):
    raw = Block(as_data(table))
    encoding = recode(fit_encoding(raw, "impute", None), raw, "impute")
    X = encoding.inputs(raw, "impute")[0]
    clock = find_clock(X, encoding)
    entities = find_entities(Block(X, np.asarray(y, float)[:, None]), encoding, clock, 0)
    parts = clock, entities and entities[0]
    return tuple(part and [encoding.names[c] for c in part.columns] for part in parts)


@pytest.mark.parametrize("seed", range(6))
def test_entities_are_found_by_coarse_attributes_in_any_order(seed):
    rng = np.random.default_rng(seed)
    n, repeats = rng.integers(100, 1500), rng.integers(4, 12)
    own = pd.DataFrame(rng.normal(size=(n, 6)).round(1 + seed % 3), columns=list("abcdef"))
    who = rng.permutation(np.repeat(np.arange(n), repeats))
    table = own.iloc[who].assign(
        usage=rng.normal(size=len(who)), plan=rng.integers(4, size=len(who))
    )
    noise = rng.normal(size=len(who))
    assert found(table, rng.normal(size=n)[who] + noise) == (None, list("abcdef"))
    assert found(table, noise) == (None, None)  # they have nothing to learn by heart


def test_columns_that_are_computed_from_others_are_no_fingerprint():
    rng = np.random.default_rng(0)
    aspect, slope = rng.integers(60, size=(2, 30_000))
    table = pd.DataFrame({"aspect": aspect, "slope": slope, "height": rng.normal(size=30_000)})
    for hour in range(3):
        table[f"shade{hour}"] = np.rint(slope * np.cos(aspect / 10 + hour) + 2 * slope)
    assert found(table, slope + rng.normal(size=30_000)) == (None, None)


def test_ids_are_entities_only_where_each_has_one_outcome():
    rng = np.random.default_rng(0)
    user, item = rng.integers(300, size=(2, 6000))
    table = pd.DataFrame({"user": [f"u{i}" for i in user], "item": [f"i{i}" for i in item]})
    table["team"], effect = [f"t{i % 20}" for i in user], rng.normal(size=300)
    assert found(table, effect[user] + effect[item]) == (None, None)
    assert found(table, effect[user] > 0)[1] == ["user", "team"]


def test_the_rows_own_time_is_told_from_other_dates_and_from_shuffled_years():
    rng, y = np.random.default_rng(0), np.zeros(1000)
    days = pd.Series(pd.date_range("2020-01-01", periods=1000))
    earlier = days - pd.to_timedelta(rng.integers(400, size=1000), "D")
    dates = pd.DataFrame({"joined": earlier, "sold": days, "date_of_birth": days})
    assert found(dates.sample(frac=1, random_state=0), y)[0] == ["sold"]
    assert found(dates[["date_of_birth"]], y)[0] is None
    calendar = pd.DataFrame({"Year": days.dt.year, "month": days.dt.month})
    assert found(calendar, y)[0] == ["Year", "month"]
    assert found(calendar.sample(frac=1, random_state=0), y)[0] is None
    assert found(calendar[["month"]], y)[0] is None


@pytest.mark.parametrize("name", ["winequality-white.csv", "fremtpl2.parquet", "bike.parquet"])
def test_copied_rows_and_shuffled_calendars_of_real_tables_are_left_alone(shared_data, name):
    path = shared_data(name)
    table = pd.read_csv(path, sep=";") if name.endswith("csv") else pd.read_parquet(path)
    table = table[:30_000].sample(frac=1, random_state=0)
    y = table.pop("quality" if "quality" in table else "target")
    assert found(table, y) == (None, None)


def test_the_dummies_of_a_category_are_no_fingerprint():
    rng = np.random.default_rng(0)
    height = rng.integers(2000, size=30_000)
    is_north = rng.integers(2, size=2000)[height]
    table = pd.DataFrame({"height": height, "north": is_north, "south": 1 - is_north})
    assert found(table, height / 500 + rng.normal(size=30_000)) == (None, None)
