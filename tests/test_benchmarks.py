"""The page of benchmarks stays short, and its command rewrites the figures and nothing else."""

import re
import shutil

import pytest

from benchmarks import page
from benchmarks.__main__ import BENCHMARKS, main
from benchmarks.harness import Options, Report, target

TEXT = page.PATH.read_text()


def test_the_page_has_at_most_fifteen_sections():
    assert len(re.findall(r"^##+ ", TEXT, re.M)) <= 15


def test_each_benchmark_has_one_place_on_the_page():
    marks = re.findall(r"<!-- (\w+) -->", TEXT)
    assert sorted(marks[::2]) == sorted(BENCHMARKS)
    assert marks[1::2] == ["end"] * len(BENCHMARKS)


def test_a_report_becomes_a_table_with_its_verdicts():
    rows = [{"who": "we", "seconds": 1.2345, "rows": 10**6}, {"who": "they", "seconds": 1234.5}]
    findings = [target("Fast", 2.0, at_least=1), target("Small", 2.0, at_most=1)]
    lines = page.render("job", Report(rows, findings), Options(), 3.0).splitlines()
    assert lines[2:4] == ["| we | 1.23 | 1,000,000 |", "| they | 1,234 |  |"]
    assert lines[5:7] == [
        "- Fast: **2** (target at least 1: met).",
        "- Small: **2** (target at most 1: **missed**).",
    ]


@pytest.mark.slow
def test_a_run_rewrites_only_its_own_table(tmp_path):
    copy = tmp_path / "page.md"
    shutil.copy(page.PATH, copy)
    assert main(["pca_speed", "--quick", "--page", str(copy)]) == 0
    before, _, rest = TEXT.partition("<!-- pca_speed -->")
    found = copy.read_text()
    assert found.startswith(before) and found.endswith(rest.partition("<!-- end -->")[2])
    assert found.count("pca_speed --quick` took") == 1
