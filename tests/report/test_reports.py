import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

from sim_efm import efm
from tests.data import FORMULA


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def marked_up(df):
    df["a_b"] = df.g.map({"a": "<=50K", "b": "R&D $5%$^", "c": "<b>"})
    return efm("y ~ x1 + x2 + a_b", df).fit()


def test_the_summary_says_what_is_modelled_and_how(adult_fit):
    summary = adult_fit.summary()
    text = " ".join(summary.as_text().split())
    assert isinstance(summary, Summary)
    for part in (
        "P(income = 1)",
        "coef: on the link scale",
        "mean rises",
        "on the link scale",
    ):
        assert part in text
    link = adult_fit.rescale("link")
    assert f"age {link.params['age']:.4f} {link.bse['age']:.4f}" in text
    assert max(map(len, str(adult_fit.summary()).splitlines())) <= 88
    assert f"{adult_fit.rescale('link').bse['age']:.4f} {adult_fit.tvalues['age']:.3f}" in text
    assert "sex[T.Male]" in summary.as_csv()


def test_names_stay_text_in_html_and_latex(marked_up):
    shown = [
        marked_up,
        marked_up.summary(),
        marked_up.wald("a_b[T.<b>]"),
        marked_up.get_margeff(),
        marked_up.bootstrap(3),
    ]
    for html in [item._repr_html_() for item in shown] + [marked_up.summary().tables[1].as_html()]:
        assert "a_b[T.&lt;b&gt;]" in html
        assert "<b>" not in html
    latex = marked_up.summary().as_latex()
    assert r"a\_b{[}T.R\&D \$5\%\$\textasciicircum{}{]}" in latex
    assert "<" not in latex
    marked_up.plot().canvas.draw()


def test_summary_col_puts_a_fit_beside_a_glm(df, fit):
    text = summary_col(
        [fit, smf.glm(FORMULA, df).fit()], stars=True, model_names=["SIM", "GLM"]
    ).as_text()
    assert f"{fit.params['x1']:.4f}***" in text
    assert f"({fit.bse['x1']:.4f})" in text


def test_diagnose_finds_that_age_acts_non_linearly(adult_fit, fit):
    report = adult_fit.diagnose()
    assert not report.table.ok["Residuals along age"]
    assert "age acts non-linearly" in str(report)
    assert 'indices="auto"' in report.table.advice["Residuals along age"]
    assert fit.diagnose().table.ok.all()


def test_diagnose_says_why_a_curve_is_straight(df):
    report = efm(FORMULA, df.assign(y=df.z)).fit().diagnose()
    assert "the signal is too weak" in report.table.finding["Bandwidth"]


def test_plots_draw_the_fit_on_the_given_axes(df, fit):
    figure, axes = plt.subplots(2, 3)
    link, coefficients, effect, bandwidth, residuals, levels = axes.flat
    assert fit.plot_link(link) is figure
    x, y = link.lines[0].get_data()
    assert_allclose(y, fit.link(x))
    fit.plot_coefficients(coefficients)
    assert_allclose(coefficients.collections[1].get_offsets()[:, 0], fit.rescale("link").params)
    fit.plot_effect("x2", effect)
    x, y = effect.lines[0].get_data()
    assert y[15] == pytest.approx(fit.predict(df.assign(x2=x[15])).mean())
    fit.plot_bandwidth(bandwidth)
    assert bandwidth.lines[1].get_xdata()[0] == fit.bandwidth
    fit.plot_residuals(residuals, against="x1")
    assert_allclose(residuals.lines[0].get_ydata(), fit.resid_pearson)
    fit.plot_effect("g", levels)
    assert [label.get_text() for label in levels.get_yticklabels()] == ["a", "b", "c"]


def test_overview_and_path(df, adult_fit):
    assert len(adult_fit.plot().axes) == 5
    sparse = efm(FORMULA + " + z", df).fit_regularized()
    assert np.isclose(sparse.plot_path().axes[0].lines[-1].get_xdata()[0], sparse.alpha)
    assert len(sparse.model.fit(bandwidth=1).plot().axes) == 3
    assert len(sparse.plot().axes) == 4  # The identity link needs no second curve.


def test_extras_are_not_imported_and_their_absence_is_explained(fit, monkeypatch):
    code = "import sys, sim_efm; print({'matplotlib', 'sklearn'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.plot()
