"""The cast from a cell to a value, against Python's, pandas' and pyarrow's own readers."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamrff.core.cast import DATE_FORMS, to_date, to_number
from streamrff.core.categories import Spellings, key_of, salted_hash
from streamrff.core.zones import guess_zone, offsets_in


@pytest.mark.parametrize(
    ("cell", "form", "expected"),
    [
        (" 12 ", None, 12),
        (str(2**64 + 1), None, 2**64 + 1),
        ("1e-05", None, 1e-5),
        ("1.250", None, 1.25),
        ("1.250", ",", 1250),
        ("1,250", None, None),
        ("1,25", None, 1.25),
        ("1,25", ".", None),
        ("12,34,567.5", ".", 1234567.5),
        ("1\u202f234,5 €", ",", 1234.5),
        ("\u22123.5", ".", -3.5),
        ("($3.50)", ".", -3.5),
        ("３４．５", ".", 34.5),  # noqa: RUF001
        ("10²", None, None),
        ("1_000", None, None),
        ("0x10", None, None),
        ("FALSE", None, False),
        ("1:30", None, 5400.0),
        ("1:30", ".", None),
        (decimal.Decimal("0.1"), None, 0.1),
        (decimal.Decimal("sNaN"), None, None),
        (datetime.timedelta(minutes=2), None, 120.0),
        (10**400, None, None),
        (1j, None, None),
    ],
)
def test_a_number_keeps_its_value_and_its_type(cell, form, expected):
    found = to_number(cell, form)
    assert (found, type(found)) == (expected, type(expected))


@settings(max_examples=300)
@given(st.text("0123456789.eE+-infINF ", max_size=7))
def test_whatever_pyarrow_reads_as_a_number_the_cast_reads_alike(text):
    try:
        expected = pa.array([text]).cast(pa.float64())[0].as_py()
    except pa.ArrowInvalid:
        return
    assert float(to_number(text)) == float(to_number(text, ".")) == expected


@settings(max_examples=100)
@given(
    time=st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2060, 1, 1)),
    form=st.sampled_from(DATE_FORMS),
    clock=st.sampled_from([" %H:%M:%S", " %I:%M:%S %p", "T%H:%M:%S"]),
)
def test_a_date_is_read_back_and_is_never_guessed(time, form, clock):
    time = time.replace(microsecond=0)
    text = time.strftime(form + clock)
    assert to_date(text, form) == time
    assert to_date(text) in (time, None)


@pytest.mark.parametrize(
    "zone", ["America/New_York", "Europe/London", "Australia/Lord_Howe", "Asia/Kathmandu"]
)
def test_offsets_are_those_of_pandas_and_give_back_a_zone_like_theirs(zone):
    times = pd.date_range("2023-01-01", "2024-01-01", freq="37min", tz="UTC")
    expected = (times.tz_convert(zone).tz_localize(None) - times.tz_localize(None)).total_seconds()
    utc = times.tz_localize(None).to_numpy()
    np.testing.assert_array_equal(offsets_in(zone, utc), expected)
    np.testing.assert_array_equal(offsets_in(guess_zone(utc, expected.to_numpy()), utc), expected)


@pytest.mark.parametrize(
    ("categories", "cell", "slot"),
    [
        (["Ayr", "Cork"], " CORK\u00a0", 1),
        (["Köln"], "KO\u0308LN", 0),
        (["a", "A"], "A ", 1),
        (["Cork", "CORK"], "cork", -1),
        (["1.1"], "1.10", -1),
        (["1.10"], 1.1, 0),
        (["01234"], 1234, 0),
        (["3"], "3.0", 0),
        (["0", "1", "False", "True"], "TRUE", 3),
        (["2024-01"], pd.Timestamp("2024-01-01"), 0),
    ],
)
@pytest.mark.parametrize("hashed", [False, True])
def test_a_spelling_matches_where_only_one_category_can_be_meant(categories, cell, slot, hashed):
    hashes = {salted_hash(c, 7): salted_hash(key_of(c), 7) for c in categories if hashed}
    assert Spellings(list(hashes) or categories, hashes, 7).slot(cell) == slot


def test_hashes_and_keys_are_those_that_saved_models_hold():
    # The published MurmurHash3 of "test" under the seeds 0 and 0x9747b28c.
    assert salted_hash("test", 0x9747B28C) == "#ba6bd213704b81dc"
    cells = [" New  YORK", "007", "0.50", "TRUE", "1970-01-02T01:00+01:00"]
    assert [key_of(cell) for cell in cells] == ["new york", "7", "0.5", "1", "@86400.0"]
