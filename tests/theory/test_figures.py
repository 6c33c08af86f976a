"""Each figure of docs/theory.md draws what the page says was found."""

import re
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("matplotlib")
from PIL import Image

from benchmarks.papers.__main__ import FIGURES, main

DOCS = Path(__file__).parents[2] / "docs"


def panels(name):
    """For each panel, the points (x, y) of its lines, by label."""
    return [
        {line.get_label(): np.array(line.get_data(), float) for line in ax.lines}
        for ax in FIGURES[name](True).axes
    ]


def test_the_page_shows_every_figure():
    shown = re.findall(r"\(figures/(.+?)\.png\)", (DOCS / "theory.md").read_text())
    assert sorted(shown) == sorted(FIGURES)


def test_the_command_draws_the_picture_that_the_page_shows(tmp_path):
    """This one has no random draws. Coarse cells allow for another version's fonts."""
    main(["sketch-weights", "--out", str(tmp_path)])

    def coarse(path):
        with Image.open(path) as image:
            return np.ravel(image.convert("L").resize((46, 16), Image.Resampling.BOX))

    new, same = (coarse(folder / "sketch-weights.png") for folder in (tmp_path, DOCS / "figures"))
    other = coarse(DOCS / "figures" / "sketch-variance.png")
    assert np.corrcoef(new, same)[0, 1] > 0.9 > np.corrcoef(new, other)[0, 1]


def test_the_leverage_is_a_density_that_is_flatter_than_the_kernels_spectrum():
    lines = panels("ridge-leverage")[0]
    (t, leverage), (_, classic) = lines["leverage / $s$"], lines["classic density"]
    np.testing.assert_allclose(classic, np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi), rtol=1e-6)
    assert np.trapezoid(leverage, t) == pytest.approx(1, abs=0.01)
    middle, tail = np.argmin(np.abs(t)), np.argmin(np.abs(t - 3))
    assert classic[middle] > 2 * leverage[middle] and leverage[tail] > 10 * classic[tail]


@pytest.mark.slow
def test_modified_and_leverage_sampling_reach_the_exact_risk_and_classic_does_not():
    risks, errors = panels("ridge-features")
    at_200 = {label.split()[0]: y[-1] for label, (x, y) in risks.items() if 200 in x}
    assert "exact ridge, 0.0166" in risks
    assert at_200["modified"] == pytest.approx(0.0166, rel=0.05)
    assert at_200["leverage"] == pytest.approx(0.0166, rel=0.05)
    assert at_200["classic"] > 4 * 0.0166
    assert errors["leverage"][1, -1] < 1 < errors["classic"][1, -1]


def test_bernsteins_bound_holds_and_the_conjectured_one_is_tighter():
    for lines in panels("sketch-tails")[2:]:
        measured, proved, guess = (lines[n][1] for n in ("measured", "Bernstein", "conjectured"))
        seen = np.isfinite(measured)
        assert seen.sum() > 100 and (measured[seen] <= proved[seen]).all()
        assert (guess[1:] < proved[1:]).all()


def test_the_variance_grows_with_k_only_for_a_fourier_sketch():
    gaussian, fourier = panels("sketch-variance")
    np.testing.assert_allclose(gaussian["measured"][1], 2, rtol=0.25)  # that of a chi-squared
    k, variance = fourier["measured"]
    assert np.polyfit(k, variance, 1)[0] == pytest.approx(4 / 3, rel=0.25)


def test_no_weights_bring_the_second_moment_under_a_half():
    *curves, _ = panels("sketch-weights")[0].values()
    y, flat = curves[0]
    np.testing.assert_allclose(flat, (1 + np.exp(-2 * y**2)) / 2, atol=1e-6)  # E cos^2(w y)
    assert len(curves) == 3 and min(curve[1].min() for curve in curves) > 0.499


@pytest.mark.slow
def test_the_rip_constant_falls_with_the_size_and_stays_under_its_bound():
    for lines in panels("sketch-rip"):
        for name in ("flat", "weighted"):
            measured, bound = lines[f"{name}, measured"][1], lines[f"{name}, equation 51"][1]
            assert 0 < measured[-1] < measured[0] and (measured < bound).all()


def test_both_reconstruction_errors_fall_towards_the_optimum():
    for lines in panels("pca-features"):
        for name in ("reconstruct, then embed", "embed, then reconstruct"):
            few, many = lines[name][1]
            assert lines["optimum $T$"][1, 0] < many < few
