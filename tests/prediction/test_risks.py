"""Survival bands, average risks, restricted means and competing risks."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sim_efm
from sim_efm import Cox, cumulative_incidence, efm
from tests.loss.test_survival import DATA, LATE, RIGHT, straight

pytestmark = pytest.mark.filterwarnings("ignore::sim_efm.ExtrapolationWarning")
R = json.loads((Path(__file__).parents[1] / "fixtures" / "risks.json").read_text())
TIMES, NEW = [2, 4, 7], DATA.head(4)
ROWS = DATA.assign(
    f=1 + np.arange(1, len(DATA) + 1) % 3,
    first=DATA.event * (1 - DATA.case),
    second=DATA.event * DATA.case,
)


EACH = np.arange(len(ROWS))  # Some rows enter when others leave, but each is one person.


def causes(rows=ROWS, ties="efron", model=None, **options):
    return {
        name: efm(f"Surv(stop, {name}) ~ x1 + x2 + z", rows, Cox(ties), **(model or {})).fit(
            **{"bandwidth": "straight", "tol": 1e-7, **options}
        )
        for name in ("first", "second")
    }


@pytest.mark.parametrize("name", ["efron", "breslow", "late", "strata", "repeated"])
def test_bands_and_restricted_means_are_those_of_survfit(name):
    repeated = name == "repeated"
    results = efm(RIGHT, ROWS, freq_weights="f").fit(bandwidth=1e6) if repeated else straight(name)
    ours = results.get_survival(NEW, TIMES).summary_frame()
    theirs = np.vstack(
        [np.transpose([row[k] for k in ("survival", "se", "low", "high")]) for row in R[name]]
    )
    assert_allclose(ours, theirs, atol=1e-4)
    assert list(ours.index) == [(row, time) for row in range(4) for time in TIMES]
    first, second = (NEW.loc[k, ["x1", "x2", "z", "g"]].to_dict() for k in (0, 1))
    if name == "strata":
        first["centre"], second["centre"] = NEW.centre[:2]
    if name not in ("late", "strata"):  # With late entry, R's area starts at the first entry.
        area = results.get_contrast(first, second, "rmst", time=7).estimate
        assert_allclose(area, R[name][0]["rmst"] - R[name][1]["rmst"], atol=1e-3)
    # A margin with every variable set is that one row's risk.
    margin = results.get_margins(first, time=TIMES, id=EACH).summary_frame().to_numpy()
    assert_allclose(margin, np.abs([1, 0, 1, 1] - theirs[:3, [0, 1, 3, 2]]), atol=1e-4)


def test_cumulative_incidence_is_that_of_a_multi_state_survfit():
    fits = causes(ties="breslow")
    ours = cumulative_incidence(fits, NEW, TIMES).estimate
    assert list(ours.index[:4]) == [
        ("first", 0, 2),
        ("first", 0, 4),
        ("first", 0, 7),
        ("first", 1, 2),
    ]
    theirs = np.transpose(R["incidence"])[1:]
    assert_allclose(ours, theirs.ravel(), atol=1e-4)
    free = np.prod([fit.predict_survival(NEW, TIMES) for fit in fits.values()], axis=0)
    assert_allclose(ours["first"] + ours["second"] + free.ravel(), 1)


def test_robust_errors_are_the_infinitesimal_jackknife():
    """Each cluster's weight is changed a little, and the squares of the changes are added up."""
    rows = ROWS.assign(cluster=ROWS.family % 12, weight=1.0)

    def estimates(rows):
        model = {"sampling_weights": "weight", "strata": "centre"}
        fits = causes(rows, model=model, cov_kwds={"groups": "cluster"})
        settings = [{"x1": x, "x2": 0.5, "z": 1, "centre": 2} for x in (1, -1)]
        each = [
            cumulative_incidence(fits, NEW, [4]),
            fits["first"].get_survival(NEW, [4]),
            fits["first"].get_margins(settings[0], time=4),
            fits["second"].get_contrast(*settings, "rmst", time=7),
            fits["second"].get_contrast(*settings, "ratio", time=7),
        ]
        return pd.concat([one.summary_frame() for one in each])[
            ["estimate", "std_error"]
        ].to_numpy()

    base = estimates(rows)
    changes = [
        (estimates(rows.assign(weight=1 + 0.01 * (rows.cluster == k)))[:, 0] - base[:, 0]) / 0.01
        for k in range(12)
    ]
    assert_allclose(base[:, 1], np.sqrt(np.square(changes).sum(axis=0) * 12 / 11), rtol=0.01)


def test_a_bent_fit_gives_one_answer_however_it_is_asked(tmp_path):
    results = efm(LATE, ROWS, strata="centre").fit(bandwidth=1.2, cov_kwds={"groups": "family"})
    results.save(tmp_path / "fit")
    for one in (results, sim_efm.load(tmp_path / "fit")):
        margins = one.get_margins({"z": [1, 0]}, time=5, id=EACH).estimate
        risks = [1 - one.predict_survival(ROWS.assign(z=z), 5).mean().item() for z in (1, 0)]
        assert_allclose(margins, risks)
        difference = one.get_contrast({"z": 1}, {"z": 0}, time=5, id=EACH)
        assert_allclose(difference.estimate, -np.diff(risks))
        ratio = one.get_contrast({"z": 1}, {"z": 0}, "ratio", time=5, id=EACH)
        assert_allclose(ratio.estimate, risks[0] / risks[1])
        assert_allclose(
            ratio.se, results.get_contrast({"z": 1}, {"z": 0}, "ratio", time=5, id=EACH).se, 1e-3
        )
        assert_allclose(
            one.get_survival(NEW, TIMES).estimate, np.ravel(one.predict_survival(NEW, TIMES))
        )
    high, low = ({name: ROWS[name].quantile(q) for name in ("x1", "x2")} for q in (0.75, 0.25))
    joint = results.get_joint_effect(["x1", "x2"], time=5, id=EACH)
    assert_allclose(
        joint.summary_frame(), results.get_contrast(high, low, time=5, id=EACH).summary_frame()
    )
    several = results.get_contrast(high, low, time=[3, 5], id=EACH).summary_frame()
    assert_allclose(several.loc[[5]], joint.summary_frame())


def test_pooled_event_times_change_nothing_that_matters():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["x1", "x2"]).assign(
        z=np.arange(3000) % 2
    )
    ends = rng.exponential(np.exp(-df[["x1", "x2"]].to_numpy()))
    df = df.assign(stop=ends.min(axis=1), first=ends.argmin(axis=1), second=ends.argmax(axis=1))
    fits, every = causes(df), np.sort(df.stop[df.stop < 1])
    free = np.prod(
        [fit.predict_survival(df.head(5), np.append(0, every)) for fit in fits.values()], 0
    )
    jumps = -np.diff(np.log(fits["first"].predict_survival(df.head(5), np.append(0, every))))
    exact = (free[:, :-1] * -np.expm1(-jumps)).sum(axis=1)
    found = cumulative_incidence(fits, df.head(5), every[-1])
    assert_allclose(found.estimate["first"], exact, atol=1e-4)
    finer = cumulative_incidence(fits, df.head(5), every[::-12]).se.xs(every[-1], level="time")
    assert_allclose(found.se, finer, rtol=0.01)
    curves = [
        fits["first"].predict_survival(df.assign(z=z), np.append(0, every)).mean() for z in (1, 0)
    ]
    area = (curves[0] - curves[1]).to_numpy() @ np.diff(every, prepend=0, append=1)
    assert_allclose(
        fits["first"].get_contrast({"z": 1}, {"z": 0}, "rmst", time=1).estimate, area, 1e-4
    )


def test_incomplete_rows_and_time_zero():
    table = straight("efron").get_survival(NEW.assign(x1=[0, np.nan, 1, 2]), [0, 4]).summary_frame()
    assert table.loc[1].isna().all().all()
    assert table.loc[0, 0].tolist() == [1, 0, 1, 1]
    assert cumulative_incidence(causes(), NEW.assign(x1=np.nan), 4).estimate.isna().all()


def test_bad_times_and_causes_are_refused(fit):
    results, fits = straight("strata"), causes()
    for ask in (
        lambda: results.get_survival(NEW, 99),
        lambda: results.get_margins(time=99, id=EACH),
        lambda: results.get_contrast({"z": 1}, {"z": 0}, "rmst", time=99, id=EACH),
        lambda: cumulative_incidence(fits, NEW, [1, 99]),
    ):
        with pytest.raises(ValueError, match="beyond the follow-up"):
            ask()
    with pytest.raises(ValueError, match="time= is for a Cox model"):
        fit.get_contrast({"x1": 1}, {"x1": 0}, time=5)
    with pytest.raises(ValueError, match="Add time="):
        results.get_margins()
    with pytest.raises(ValueError, match="Add time="):
        results.get_contrast({"z": 1}, {"z": 0}, "rmst")
    with pytest.raises(ValueError, match="no baseline hazard"):
        results.get_margins({"centre": 9}, time=3, id=EACH)
    with pytest.raises(ValueError, match="different rows"):
        cumulative_incidence({**fits, "second": causes(ROWS[5:])["second"]}, NEW, 4)
    with pytest.raises(ValueError, match="events overlap"):
        cumulative_incidence({**fits, "any": straight("efron")}, NEW, 4)
    with pytest.raises(ValueError, match="for a Cox model"):
        cumulative_incidence({"a": fit, "b": fit}, NEW, 4)
