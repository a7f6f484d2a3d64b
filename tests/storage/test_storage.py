import collections
import copy
import io
import json
import pickle
import re
import subprocess
import sys
import tracemalloc
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sim_efm
from sim_efm import SIM, efm
from tests.data import FORMULA, PAIRS, family_data
from tests.fixtures import models
from tests.fixtures.make_golden_master import all_rows

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.efm"


def reloaded(results, path, **options):
    results.save(path)
    return sim_efm.load(path, **options)


@pytest.mark.parametrize("name", PAIRS)
def test_a_loaded_fit_is_the_same_fit(name, path):
    df = family_data(name, n=150)
    results = efm("y ~ x1 + center(x2) + x3", df, PAIRS[name], linear="z").fit(bandwidth=2)
    loaded = reloaded(results, path)
    assert str(loaded.summary()) == str(results.summary())
    pd.testing.assert_series_equal(loaded.predict(df), results.predict(df), check_exact=True)
    assert loaded.qlr_test("x3").statistic == pytest.approx(
        results.qlr_test("x3").statistic, rel=1e-5
    )
    assert_allclose(loaded.get_margeff().margeff_se, results.get_margeff().margeff_se, rtol=1e-5)
    assert_allclose(loaded.model.fit(bandwidth=2).params, results.params)


@pytest.mark.parametrize("route", ["save", "pickle", "joblib"])
def test_the_same_predictions_in_a_new_process(df, tmp_path, route):
    knots = [-0.5, 0.5]  # noqa: F841
    formula = (
        "y ~ standardize(x1) + bs(x2, knots=knots) + cr(z, df=3, constraints='center') + C(g, "
        "Sum) + np.log(w)"
    )
    results = efm(formula, df).fit()
    df.to_json(tmp_path / "new.json", double_precision=15)
    expected, target = results.fittedvalues, str(tmp_path / "fit")
    df["x1"] = 0.0
    {
        "save": results.save,
        "pickle": lambda p: Path(p).write_bytes(pickle.dumps(results)),
        "joblib": lambda p: joblib.dump(results, p),
    }[route](target)
    load = "sim_efm.load" if route == "save" else "joblib.load"
    new = f"pandas.read_json({str(tmp_path / 'new.json')!r})"
    code = f"import joblib, pandas, sim_efm; print({load}({target!r}).predict({new}).tolist())"
    assert_allclose(
        json.loads(subprocess.check_output([sys.executable, "-c", code])), expected, atol=1e-9
    )


@pytest.mark.parametrize(
    "labels",
    [
        lambda n: pd.Index([f"r{i}" for i in range(n)], name="id"),
        lambda n: pd.date_range("2020-01-01", periods=n, tz="Europe/Berlin"),
        lambda n: pd.period_range("2020-01", periods=n, freq="M"),
        lambda n: pd.MultiIndex.from_product([["a", "b"], range(n // 2)], names=["p", "q"]),
        lambda n: pd.CategoricalIndex(["u", "v"] * (n // 2)),
    ],
)
def test_row_labels_and_interval_levels_survive(df, path, labels):
    df = df.assign(band=pd.cut(df.z, [-9, 0, 9])).set_axis(labels(len(df)))
    results = efm(FORMULA + " + band", df).fit()
    loaded = reloaded(results, path)
    assert loaded.fittedvalues.index.equals(df.index)
    assert_allclose(loaded.predict(df), results.fittedvalues)
    assert loaded.get_margeff().names == results.get_margeff().names


def test_the_users_own_function_is_asked_for_by_name(df, path):
    def squash(x):
        return np.tanh(x)

    results = efm("y ~ x1 + squash(x2)", df).fit()
    with pytest.raises(ValueError, match=r"namespace=\{'squash': squash\}"):
        reloaded(results, path)
    for other in (
        sim_efm.load(path, {"squash": squash}),
        copy.deepcopy(results),
        pickle.loads(pickle.dumps(results)),
    ):
        assert_allclose(other.predict(df), results.fittedvalues)


def test_remove_data_leaves_no_rows(df, path):
    df = pd.concat([df] * 3).set_axis([f"secret{i}" for i in range(900)])
    model = efm(FORMULA, df, var_weights="w")
    results = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(900) // 9})
    summary, expected = str(results.summary()), results.predict(df)
    results.remove_data()
    loaded = reloaded(results, path)
    with zipfile.ZipFile(path) as archive:
        assert b"secret" not in archive.read("results.json") + pickle.dumps(results)
        arrays = [
            np.load(io.BytesIO(archive.read(n))) for n in archive.namelist() if n.endswith(".npy")
        ]
    assert max(array.size for array in arrays) < 300
    assert not np.isin(
        np.concatenate([array.ravel() for array in arrays]), df[["x1", "x2", "y"]]
    ).any()
    assert str(loaded.summary()) == summary
    assert_allclose(loaded.predict(df), expected)
    assert loaded.wald("g").df == 2
    for needs_rows in (
        lambda: loaded.fittedvalues,
        lambda: loaded.qlr_test("g"),
        loaded.bootstrap,
        loaded.plot,
        loaded.model.fit,
    ):
        with pytest.raises(ValueError, match=r"remove_data\(\)"):
            needs_rows()
    assert model.fit().nobs == 900


def test_damaged_and_newer_files_get_clear_errors(fit, path):
    fit.save(path)
    content = path.read_bytes()
    for damaged in (
        b"",
        content[: len(content) // 2],
        content[:3000] + bytes(500) + content[3500:],
        pickle.dumps(1),
    ):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            sim_efm.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("results.json", json.dumps({"format": "sim_efm", "version": 99}))
    with pytest.raises(ValueError, match=r"version 99.*upgrade"):
        sim_efm.load(path)


def test_a_failed_save_leaves_the_old_file(df, fit, path, monkeypatch):
    fit.save(path)
    before = path.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        SIM(df.y, df[["x1", "x2"]]).fit().save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_version_1_files_still_open():
    expected = json.loads((FIXTURES / "version_1.json").read_text())
    loaded = sim_efm.load(FIXTURES / "version_1.efm")
    assert_allclose([loaded.params, loaded.bse], [expected["params"], expected["bse"]])
    assert_allclose(loaded.predict(expected["new"]), expected["predictions"])
    assert loaded.wald("g").statistic == pytest.approx(expected["wald"], rel=0.2)
    assert loaded.qlr_test("g").statistic == pytest.approx(expected["qlr"], rel=1e-3)
    assert loaded.fittedvalues.index[0] == "row 0"
    penalised = sim_efm.load(FIXTURES / "version_1_penalised.efm")
    assert_allclose(penalised.predict(expected["new"]), expected["penalised"])
    assert "scad" in str(penalised.summary())


VERSION_1 = json.loads((FIXTURES / "version_1" / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", VERSION_1)
def test_every_kind_of_version_1_file_gives_the_same_numbers(name, path):
    expected, namespace = VERSION_1[name], {"squash": lambda x: x / (1 + abs(x))}
    old = sim_efm.load(FIXTURES / "version_1" / f"{name}.efm", namespace)
    new = np.array(expected["new"]) if name == "arrays" else expected["new"]
    for loaded in (old, reloaded(old, path, namespace=namespace)):
        assert list(loaded.params.index) == expected["names"]
        assert_allclose([loaded.params, loaded.bse], [expected["params"], expected["bse"]])
        assert loaded.deviance == expected["deviance"]
        assert_allclose(loaded.predict(new), expected["predictions"])
        assert 0.3 < (1 + loaded.wald(expected["term"]).statistic) / (1 + expected["wald"]) < 2
        assert expected["names"][0] in str(loaded.summary())
        if name != "removed":
            qlr = loaded.qlr_test(expected["term"])
            assert qlr.statistic == pytest.approx(expected["qlr"], rel=2e-3, abs=2e-3)
            assert_allclose(loaded.get_prediction(new).se_mean, expected["se_mean"], rtol=1e-3)


@pytest.mark.parametrize(
    ("term", "thing"),
    [
        ("I(z * thing.size)", collections.namedtuple("Thing", "size")(2.0)),
        ("w.map(thing)", collections.Counter({1: 3})),
        ("w.map(thing[0])", [collections.defaultdict(float, {1: 3})]),
    ],
)
def test_an_object_that_saving_would_change_is_asked_for(df, path, term, thing):
    results = efm(f"y ~ x1 + {term}", df).fit()
    with pytest.raises(ValueError, match="your own 'thing'"):
        reloaded(results, path)
    assert_allclose(sim_efm.load(path, {"thing": thing}).predict(df), results.fittedvalues)


def test_a_family_with_another_variance_is_asked_for(df, path):
    family = sim_efm.Poisson()
    family.variance = sim_efm.Gamma().variance
    results = efm("I(k + 1) ~ x1 + x2", df, family).fit(bandwidth=2)
    with pytest.raises(ValueError, match="your own 'family'"):
        reloaded(results, path)
    assert_allclose(sim_efm.load(path, {"family": family}).resid_pearson, results.resid_pearson)


def test_saving_keeps_a_files_permissions(fit, path):
    path.touch(0o600)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def npy_header(text):
    return b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text.encode()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("0.npy", npy_header("{'descr': '<f8', 'fortran_order': False, 'shape': (99999999999,)}")),
        ("0.npy", npy_header("{'descr': '<f8', 'fortran_order': False, 'shape': ((")),
        ("0.npy", None),
        ("results.json", None),
    ],
)
def test_an_absurd_member_is_refused_before_it_is_unpacked(fit, path, name, content):
    fit.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {n: archive.read(n) for n in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for key, value in {**members, name: content or bytes(60_000_000)}.items():
            archive.writestr(key, value)
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        sim_efm.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_the_file_has_the_documented_entries_and_none_of_patsys(df, path):
    efm("y ~ center(x1) + bs(x2, df=4) + cr(z, df=3, constraints='center')", df).fit().save(path)
    with zipfile.ZipFile(path) as archive:
        text = archive.read("results.json").decode()
    manual = (Path(__file__).parents[2] / "docs" / "file-format.md").read_text(encoding="utf-8")
    assert json.loads(text)["version"] == 5
    keys = set(re.findall(r'"(\w+)": ', text))
    assert sorted(key for key in keys if f"`{key}`" not in manual) == []


VERSION_2 = json.loads((FIXTURES / "version_2" / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", VERSION_2["fits"])
def test_every_kind_of_version_2_file_gives_the_same_numbers(name):
    expected, loaded = VERSION_2["fits"][name], sim_efm.load(FIXTURES / "version_2" / f"{name}.efm")
    assert_allclose(loaded.params, expected["params"], 1e-6, 1e-9)
    assert_allclose(loaded.bse, expected["bse"], 0.02 if name == "series" else 1e-6, 1e-9)
    assert_allclose(loaded.predict(VERSION_2["new"]), expected["predictions"])
    assert loaded.wald("x3").statistic == pytest.approx(loaded.tvalues["x3"] ** 2)
    assert "x3" in str(loaded.summary())
    if expected["qlr"] is not None:
        assert loaded.qlr_test("x3").statistic == pytest.approx(expected["qlr"], abs=2e-3)


CASES_2 = json.loads((FIXTURES / "version_2_cases" / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CASES_2)
def test_every_kind_of_model_opens_from_version_2_with_or_without_its_rows(name, path):
    expected, new = CASES_2[name], models.rows().head(4)
    new = new[["x1", "x2", "x3"]] if name == "arrays" else new
    whole, rowless = (
        sim_efm.load(FIXTURES / "version_2_cases" / f"{name}{end}.efm") for end in ("", "-removed")
    )
    for loaded in (whole, rowless, reloaded(rowless, path)):
        assert_allclose([loaded.params, loaded.bse], [expected["params"], expected["bse"]], 1e-6)
        assert_allclose(loaded.rescale("link").params, expected["link"], 1e-6, 1e-12)
        assert_allclose(loaded.predict(new), expected["predictions"])
        assert loaded.deviance == expected["deviance"]
        assert "x2" in str(loaded.summary())
    if name != "signs":  # Version 2 did not count a constraint's bias.
        assert_allclose(rowless.tvalues[:3], whole.tvalues[:3], rtol=0.06)
    if expected["qlr"] is not None:
        assert whole.qlr_test("x2").statistic == pytest.approx(expected["qlr"], rel=2e-3)


CASES = {
    version: json.loads((FIXTURES / f"version_{version}_cases" / "expected.json").read_text())
    for version in (3, 4)
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("version", "name"), [(v, name) for v in CASES for name in CASES[v]])
def test_every_kind_of_model_opens_with_the_numbers_that_it_had(version, name, path):
    expected, new = CASES[version][name], all_rows().head(4)
    new = new[["x1", "x2", "x3"]] if name == "arrays" else new
    folder = FIXTURES / f"version_{version}_cases"
    whole, rowless = (sim_efm.load(folder / f"{name}{end}.efm") for end in ("", "-removed"))
    for loaded in (whole, rowless, reloaded(whole, path), reloaded(rowless, path)):
        linked = loaded.rescale("link")
        assert_allclose([loaded.params, loaded.bse], [expected["params"], expected["bse"]], 1e-6)
        assert_allclose(linked.params, expected["link"], 1e-6, 1e-12)
        assert_allclose(linked.bse, expected["link bse"], 1e-3)
        assert_allclose(loaded.predict(new), expected["predictions"])
        assert (loaded.deviance, loaded.edf) == (expected["deviance"], expected["edf"])
        if version == 3:
            assert not loaded.bias_correction
        else:
            assert_allclose(loaded.pvalues, expected["pvalues"], 0.02, 1e-8)
        assert "x2" in str(loaded.summary())
    if expected["qlr"] is not None:
        assert whole.qlr_test("x2").statistic == pytest.approx(expected["qlr"], rel=2e-3)
