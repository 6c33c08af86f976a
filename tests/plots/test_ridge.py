import numpy as np
import pandas as pd
import pytest

import streamrff as sr


@pytest.fixture(scope="module")
def fitted():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["idle", r"$\x$"])
    y = np.sin(2 * table.iloc[:, 1]) + np.random.default_rng(1).normal(0, 0.1, 300)
    return sr.KernelRidge(n_features=64, random_state=0).fit(table, y)


def test_the_curves_are_least_at_the_chosen_settings(fitted):
    alphas, errors = sr.plots.tuning(fitted, curve="alpha").lines[0].get_data()
    assert alphas[np.nanargmin(errors)] == fitted.alpha_
    widths, errors = sr.plots.tuning(fitted, curve="bandwidth").lines[0].get_data()
    assert widths[np.argmin(errors)] == pytest.approx(fitted.bandwidth_)
    assert len(sr.plots.tuning(fitted).patches) == len(fitted.tuning_.steps)


def test_importance_puts_the_useful_column_on_top_with_its_name_as_text(fitted):
    ax = sr.plots.importance(fitted)
    ax.figure.canvas.draw()
    assert ax.get_yticklabels()[-1].get_text() == r"\$\x\$"
    assert ax.patches[-1].get_width() > 0.99


def test_there_is_nothing_to_plot_without_tuning():
    fixed = sr.KernelRidge(bandwidth=1.0, alpha=1.0, n_features=8).fit(np.eye(4), np.arange(4))
    with pytest.raises(ValueError, match="Nothing was tuned"):
        sr.plots.tuning(fixed)
    with pytest.raises(TypeError, match="KernelRidge"):
        sr.plots.importance(sr.KernelPCA())
