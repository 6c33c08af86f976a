"""Losses, validation rows and intervals from the shell."""

import numpy as np
import pandas as pd
import pytest

import streamrff as sr


def counts(path, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"age": rng.uniform(0, 2, 800), "town": rng.choice(["a", "b"], 800)})
    table["claims"] = rng.poisson(np.exp(table.age + (table.town == "a")))
    table.to_csv(path, index=False)
    return table


def test_counts_are_validated_on_a_file_and_predicted_with_an_interval(run):
    counts("early.csv", 0)
    later = counts("later.csv", 1)
    fit = "ridge early.csv --target claims --loss poisson --validation later.csv --features 32"
    facts, model = run(f"{fit} --out model.zarr --json").facts, sr.load("model.zarr")
    assert (facts["loss"], facts["rows"]) == ("poisson", 800)
    assert facts["validation_score"] == pytest.approx(model.score(later, "claims"), abs=1e-4)
    run("predict model.zarr later.csv --interval 0.8 --std --out out.parquet")
    out = pd.read_parquet("out.parquet")
    assert list(out) == ["prediction", "std", "low", "high"]
    assert later.claims.between(out.low, out.high).mean() == pytest.approx(0.8, abs=0.03)
    refused = run("predict model.zarr later.csv --interval 80 --out bad.csv", fails=True)
    assert "between 0 and 1" in refused.err


def test_times_and_groups_are_named_by_flags_and_shown_in_the_summary(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=600), "shop": rng.integers(30, size=600)})
    table.assign(week=np.arange(600) // 20, y=table.x).to_csv("t.csv", index=False)
    fit = "ridge t.csv --target y --bandwidth 2 --features 32 --json"
    assert run(fit).facts["validated_on"] == "random rows"
    assert run(f"{fit} --time week --no-groups").facts["validated_on"] == "later times (week)"
    facts = run(f"{fit} --columns x --groups shop --no-time").facts
    assert (facts["validated_on"], facts["columns"]) == ("new entities (shop)", 1)
    assert "not both" in run(f"{fit} --time week --no-time", fails=True).err
