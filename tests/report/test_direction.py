"""Everything that is printed or drawn follows coef, and each printed row can be checked by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sim_efm
from sim_efm import efm
from tests.data import survey
from tests.loss.test_survival import straight

DF = survey().assign(y=lambda df: df.y + df.x1 - 0.6 * df.x2)


@pytest.fixture(scope="module")
def opposed():
    """The first column has a negative effect."""
    return efm("y ~ x2 + x1", DF).fit(cov_type="HC3")


def text_of(shown):
    return " ".join(str(shown).split())


def test_summaries_and_plots_follow_coef(opposed):
    coef = opposed.rescale("link").params
    assert coef.x2 < 0 < opposed.params.x2
    assert "the fitted mean rises" in text_of(opposed.summary())
    assert "opposite signs to coef" in " ".join(opposed.notes)
    assert "opposite" not in text_of(efm("y ~ x1 + x2", DF).fit().summary())
    curve, *_, line = opposed.plot_link().axes[0].lines
    assert_allclose(curve.get_ydata(), opposed.link(-curve.get_xdata()))
    assert_allclose(np.diff(line.get_ydata(), 2), 0, atol=1e-9)
    assert_allclose(np.polyfit(*line.get_data(), 1), np.polyfit(-opposed.index, DF.y, 1), 1e-6)
    assert_allclose(opposed.plot_coefficients().axes[0].collections[1].get_offsets()[:, 0], coef)


def test_a_rescaled_fit_is_shown_as_it_was_asked_for(opposed, tmp_path):
    opposed.rescale(sign="first").save(tmp_path / "fit")
    asked = sim_efm.load(tmp_path / "fit")
    assert "the fitted mean falls" in text_of(asked.summary())
    assert f"{asked.params.x2:.4f}" in text_of(asked.summary())
    curve = asked.plot_link().axes[0].lines[0]
    assert_allclose(curve.get_ydata(), asked.link(curve.get_xdata()))


def test_each_printed_row_can_be_checked_by_hand(opposed):
    cox = straight("cluster")
    for table, column in (
        (opposed.t_test("x1, x1 + 2 * x2"), 1),
        (opposed.rescale("link").t_test("x1 = 1"), 1),
        (opposed.get_margeff(), 1),
        (cox.get_margeff(), 2),
        (cox.get_contrast({"z": 1}, {"z": 0}, "ratio", time=4, id=np.arange(cox.nobs)), 2),
    ):
        rows = [
            row for line in table.as_csv().splitlines() if len(row := line.split(",")) == column + 7
        ]
        assert len(rows) > 1
        for row in rows[1:]:
            estimate, error, t, df, p = map(float, row[column : column + 5])
            assert_allclose(estimate / error, t, 0.01)
            assert_allclose(2 * stats.t.sf(abs(t), df), p, atol=1e-3)
    for frame in (opposed.t_test("x1").summary_frame(), opposed.get_margeff().summary_frame()):
        assert_allclose(frame.iloc[:, 0] / frame.iloc[:, 1], frame.z)
        assert_allclose(2 * stats.t.sf(frame.z.abs(), frame.df), frame.iloc[:, 3])


def test_ratios_are_drawn_on_a_log_axis_with_a_line_at_one():
    cox = straight("efron")
    for figure, side in (
        (cox.plot_effect("x1"), 1),
        (cox.plot_effect("g"), 0),
        (cox.plot_joint_effect(), 1),
        (cox.plot_link(scale="response"), 1),
        (cox.plot_coefficients(), 0),
    ):
        ax = figure.axes[0]
        assert (ax.get_xscale(), ax.get_yscale())[side] == "log"
        assert any(list(line.get_data()[side]) == [1, 1] for line in ax.lines)


def test_a_modifier_says_its_average_effect_and_who_gains():
    df = DF.assign(arm=np.where(np.arange(300) % 2, "new", "control"))
    df["y"] = df.x2 + (df.arm == "new") * (1 - 2 * df.x1) + df.z
    results = efm("y ~ x1 + x2", df, by="arm", linear="x1 + x2").fit()
    effect, text = (
        results.get_contrast({"arm": "new"}, {"arm": "control"}),
        text_of(results.summary()),
    )
    assert f"new against control is a difference of {effect.estimate:.4f}" in text
    assert "As the index rises, control gains relative to new" in text
    results.remove_data()
    assert text_of(results.summary()) == text


def test_long_labels_stay_in_their_own_panel():
    name = "a_response_with_a_very_long_name_" * 3
    df = DF.rename(columns={"y": name, "x1": name.upper()})
    figure = efm(f"{name} ~ {name.upper()} + x2", df).fit().plot()
    figure.canvas.draw()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert not any(a.overlaps(b) for k, a in enumerate(boxes) for b in boxes[:k])
