"""A formula means what it means in patsy, or is refused with the reason."""

import time
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links

import sim_efm
from sim_efm import SIM, Binomial, DataWarning, Gamma, Poisson, efm
from tests.data import assert_same_fit, family_data, survey

QUICK = {"bandwidth": 2.0, "cov_type": "nonrobust"}


@pytest.fixture
def df():
    df, rng = survey(120), np.random.default_rng(5)
    return df.assign(k=rng.integers(1, 5, 120), age=rng.integers(18, 80, 120))


def last_column(terms, data, **names):
    return efm(f"y ~ x1 + {terms}", data, eval_env=names).exog[:, -1]


@pytest.mark.parametrize("term", ['I(z * d["w"])', "I(z * d.w)", "I(z * w)", "times(z, w)"])
@pytest.mark.parametrize("gaps", [0, 7])
def test_the_callers_series_goes_by_label(df, term, gaps):
    mixed = df.assign(x1=df.x1.mask(df.index < gaps)).drop(columns="w").sort_values("z")
    expected = (df.z * df.w)[mixed.dropna().index]
    assert_allclose(last_column(term, mixed, d=df, w=df.w, times=np.multiply), expected)


def test_a_function_that_aligns_for_itself_is_not_read_by_position(df):
    with pytest.raises(ValueError, match="other row labels"):
        last_column("f(z)", df.sort_values("z"), f=lambda z: z * df.w)


def test_an_expression_sees_the_columns_own_types(df):
    df["v"] = np.resize([0.1, 0.2, 0.3], 120).astype(np.float32)
    assert_allclose(last_column("I(1.0 * (v > 0.2))", df), df.v > np.float32(0.2))
    assert_allclose(last_column('I(z * (k.astype(str) == "3"))', df), df.z * (df.k == 3))
    assert_allclose(last_column("I((k & 1) * z)", df), df.k % 2 * df.z)
    results = efm('y ~ x1 + C(v) + I(z * (k.astype(str) == "3"))', df).fit(**QUICK)
    row = df.index[(df.k == 3) & (df.v == np.float32(0.2))][0]
    new = {"x1": df.x1[row], "z": df.z[row], "k": 3.0, "v": 0.2}
    assert results.predict(new)[0] == pytest.approx(results.fittedvalues[row])
    assert np.isfinite(results.get_margeff().margeff).all()


@pytest.mark.parametrize("size", [10, 120, 500])
@pytest.mark.parametrize("term", ["k.map(look)", "I(look.values[k])"])
def test_a_lookup_table_is_no_column(df, size, term, tmp_path):
    look = pd.Series(np.sqrt(np.arange(size)))
    results = efm(f"y ~ x1 + {term}", df.sample(frac=1, random_state=0)).fit(**QUICK)
    look[:] = 0
    results.save(tmp_path / "fit")
    assert_allclose(results.model.exog[:, 1], np.sqrt(df.k[results.fittedvalues.index]))
    for fit in (results, sim_efm.load(tmp_path / "fit")):
        assert_allclose(fit.predict(df[:3]), results.fittedvalues[[0, 1, 2]])


def above_median(x):
    return np.asarray(x) > np.median(np.asarray(x))


def winsorised(x):
    x = np.asarray(x)
    return np.minimum(x, x.mean() + 9 * x.std())


@pytest.mark.parametrize(
    "term",
    [
        "I(z > z.median())",
        "z.clip(upper=z.mean() + 9*z.std())",
        "I(z / np.max(z))",
        "z.rank()",
        "pd.cut(z, 3)",
        "pd.qcut(z, 2)",
        "z.groupby(g).transform('mean')",
        "I(z * k.isin(age - 17))",
        "g.astype('category').cat.codes",
        "above_median(z)",
        "winsorised(z)",
    ],
)
def test_a_term_that_depends_on_other_rows_is_never_silently_recomputed(df, term):
    results = efm(f"y ~ x1 + {term}", df).fit(**QUICK)
    with pytest.raises(ValueError, match="depends on all the rows"):
        results.predict(df[:1].assign(z=50.0))


def test_an_opaque_function_of_one_row_still_predicts(df):
    cube = np.vectorize(lambda v: v**3)  # noqa: F841
    results = efm("y ~ x1 + cube(z)", df).fit(**QUICK)
    assert_allclose(results.predict(df[:2]), results.fittedvalues[:2])
    assert_allclose(
        results.get_margeff().margeff,
        efm("y ~ x1 + I(z**3)", df).fit(**QUICK).get_margeff().margeff,
    )
    results.remove_data()
    with pytest.warns(DataWarning, match="cannot be checked"):
        results.predict(df[:2])


@pytest.mark.filterwarnings("error::sim_efm.DataWarning")
@pytest.mark.parametrize("term", ["z.shift(1, fill_value=0)", "z.cumsum()", "np.roll(z, 1)"])
def test_a_lag_across_dropped_rows_warns(df, term):
    assert efm(f"y ~ x1 + {term}", df).fit().converged
    with pytest.warns(DataWarning, match="reaches across the dropped"):
        efm(f"y ~ x1 + {term}", df, subset=df.index != 9).fit(**QUICK)


def test_contrasts_mean_what_was_named_when_a_level_is_dropped(df):
    df.loc[df.k == 2, "x1"] = np.nan
    for term in ("C(k, Treatment(2))", "C(k, Sum(omit=2))", "C(k.astype(str), Treatment(1))"):
        with pytest.raises(ValueError, match=r"reference level '?2'? .* does not occur"):
            efm(f"y ~ x1 + {term}", df)
    for term in ("C(k, Poly)", "C(k, [[1], [2], [4], [8]])", "C(k, Poly([1, 2, 5, 9]))"):
        assert_allclose(
            efm(f"y ~ x1 + {term}", df).exog, patsy.dmatrix(f"x1 + {term}", df)[:, 1:], atol=1e-12
        )
    with pytest.raises(ValueError, match="is for 2 levels, but there are 3"):
        efm("y ~ x1 + C(k, [[1], [2]])", df)


def test_intervals_and_dates_can_be_the_reference(df):
    df["band"], df["day"] = pd.cut(df.z, [-9, 0, 9]), pd.to_datetime(df.k, unit="D")
    names = {"top": pd.Interval(0, 9), "third": pd.Timestamp("1970-01-04")}
    model = efm("y ~ C(band, Treatment(top)) + C(day, Treatment(third))", df, eval_env=names)
    assert_allclose(model.exog, np.column_stack((df.z <= 0, df.k == 1, df.k == 2, df.k == 4)))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(age^2)", r"I\(x\*\*2\)"),
        ("z^2", r"I\(x\*\*2\)"),
        ("(z + age)^2", r"\(a \+ b\)\*\*2"),
        ("(1|k)", "pass random="),
        ("(1 + z | g)", "pass random="),
        ("age + age**2", r"I\(age\*\*2\)"),
        ("np.log(age)**2", r"I\(np.log\(age\)\*\*2\)"),
        ("poly(z, 2)", r"I\(x\*\*2\)"),
        ("factor(g)", r"C\(g\)"),
        ("log(age)", r"np\.log"),
        ("I(2 * s(z))", "a term of its own"),
        (". - k", "Name the columns"),
        ("pd.cut(z, [0, 1])", "outside the bins"),
    ],
)
def test_r_syntax_gets_our_spelling(df, terms, message):
    with pytest.raises(ValueError, match=message):
        efm(f"y ~ x1 + {terms}", df)


@pytest.mark.parametrize(
    ("term", "dtype", "value"),
    [
        ("np.power(age, 12)", "int64", lambda a: a**12),
        ("np.reciprocal(age)", "int64", lambda a: 1 / a),
        ("I(age ** -1)", "int64", lambda a: 1 / a),
        ("I(age * age)", "int8", lambda a: a * a),
        ("I(age - 50)", "uint8", lambda a: a - 50),
        ("I(-age)", "UInt16", lambda a: -a),
        ("I(age ** 12)", "int32[pyarrow]", lambda a: a**12),
        ("np.exp(age)", "int8", np.exp),
        ("age.pow(12)", "int64", lambda a: a**12),
        ("twelfth(age)", "int64", lambda a: a**12),
        ("I(age // 10)", "int8", lambda a: a // 10),
    ],
)
def test_integer_arithmetic_gives_the_real_value(df, term, dtype, value):
    found = last_column(term, df.astype({"age": dtype}), twelfth=lambda a: a**12)
    assert_allclose(found, value(df.age.astype(float)), rtol=1e-12)


def test_the_callers_matrix_and_awkward_neighbours(df):
    df.loc[3, "x1"], df["x1:z"] = np.nan, 0.0
    matrix, complete = df[["x2", "z"]].to_numpy(), df.dropna()
    for own in (matrix, df[["x2", "z"]][::-1]):
        results = efm("y ~ x1 + M", df, eval_env={"M": own}).fit(**QUICK)
        assert_allclose(results.model.exog[:, 1:], complete[["x2", "z"]])
        assert_allclose(
            results.predict({"x1": [df.x1[0]], "M": matrix[:1]}), results.fittedvalues[:1]
        )
    assert_allclose(last_column('np.log(d["w"])', df, d=df), np.log(complete.w))
    assert_allclose(last_column("x1:z", df), complete.x1 * complete.z)


def test_labels_are_never_ignored(df):
    expected = efm("k ~ x1 + x2", df, Poisson(), exposure="w").fit(**QUICK)
    assert_same_fit(
        efm("k ~ x1 + x2", df, Poisson(), exposure=df[["w"]][::-1]).fit(**QUICK), expected
    )
    chosen = efm("y ~ x1 + x2", df, subset=(df[["z"]] > 0)[::-1]).fit(**QUICK)
    assert chosen.fittedvalues.index.equals(df.index[df.z > 0])
    results = SIM(df.y, df[["x1", "x2"]]).fit(**QUICK)
    wrong = pd.Series({"x2": 1.0, "X1": 0.0})
    for use in (results.predict, results.wald, lambda s: results.model.fit(start_params=s)):
        with pytest.raises(ValueError, match=r"'x1'"):
            use(wrong)
    assert results.wald(pd.Series({"x2": 1.0})).statistic == results.wald("x2").statistic
    numbered = pd.DataFrame(df[["x1", "x2"]].to_numpy())
    assert_allclose(
        SIM(df.y, numbered).fit(**QUICK).predict(numbered[[1, 0]]), results.fittedvalues
    )


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("renumber", [False, True])
def test_later_changes_to_the_frame_do_not_reach_the_model(df, renumber):
    options = {"bandwidth": 2.0, "cov_type": "cluster", "cov_kwds": {"groups": "age"}}
    model = efm("y ~ x1 + x2", df)
    expected = model.fit(**options)
    df["late"] = df.age
    assert_same_fit(model.fit(**{**options, "cov_kwds": {"groups": "late"}}), expected)
    df.sort_values("z", inplace=True, ignore_index=renumber)
    df.loc[:, "age"] = np.arange(120) % 2
    assert_same_fit(model.fit(**options), expected)


@pytest.mark.parametrize("twins", [("é", "e\u0301"), ("a b", "a\u00a0b"), ("ab", "a\u200bb")])
def test_levels_that_look_the_same_warn(df, twins):
    with pytest.warns(DataWarning, match="differ only by"):
        efm("y ~ x1 + g", df.replace({"g": dict(zip("ab", twins, strict=True))})).fit(**QUICK)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_the_ends_of_a_links_range():
    df, formula = family_data("logit"), "y ~ x1 + x2 + x3"
    log = efm(formula, df, Binomial(links.Log())).fit(**QUICK)
    mirror = efm(formula, df.assign(y=1 - df.y), Binomial(links.LogC(), check_link=False)).fit(
        **QUICK
    )
    assert mirror.converged
    assert_same_fit(mirror, log, atol=1e-4)
    df = family_data("gamma-log")
    fits = (efm(formula, df.assign(y=df.y * unit), Gamma(links.Log())).fit() for unit in (1, 1e-17))
    assert_same_fit(*fits)


def test_unclear_input_is_explained(df, fit):
    with pytest.raises(ValueError, match=r"wrong separator.*sep=';'"):
        efm("a ~ b", pd.DataFrame({"a;b;c": ["1;2;3"]}))
    with pytest.raises(ValueError, match=r"'g' has the columns 'g\[T.b\]'"):
        fit.wald("g = 0")
    results = efm("y ~ x1 + pd.cut(z, [-9, 0, 9])", df).fit(**QUICK)
    with pytest.raises(ValueError, match="outside the bins"):
        results.predict({"x1": 0, "z": 10})


@pytest.mark.parametrize("terms", ["*".join, lambda names: f"({'+'.join(names)})**25", ":".join])
def test_an_enormous_formula_is_refused_before_it_is_expanded(df, terms):
    names = [f"v{j}" for j in range(25)]
    start = time.perf_counter()
    with pytest.raises(ValueError, match="limit"):
        efm("y ~ " + terms(names), df.assign(**dict.fromkeys(names, df.z > 0)))
    assert time.perf_counter() - start < 30  # Expanding it would never return.


FACTORS = [
    *("x2", "g", "k", "C(k)", "C(g, Sum)", "C(k, Helmert)", "C(k, Treatment(3))", "C(g, Poly)"),
    *("center(z)", "standardize(age, ddof=1)", "bs(z, df=4)", "bs(z, knots=knots)", "I(z > 0)"),
    *("cr(z, df=3)", "cc(z, df=3, constraints='center')", "I(z * outside)", "k.map(look)"),
    *("te(cr(z, df=3), cr(x2, df=3), constraints='center')", "I(z - z.mean())", "I(age // 7)"),
    *("np.where(g == 'a', z, 0)", "half(center(z))", "I(k % 2 * z)", "matrix", "g.isin(['a'])"),
]
LABELS = {
    "shuffled": lambda rng: rng.permutation(120),
    "repeated": lambda rng: rng.integers(0, 9, 120),
    "text": lambda rng: [f"r{k}" for k in rng.permutation(120)],
}
TYPES = [{}, {"k": "int8", "age": "uint8"}, {"k": "Int64", "z": "Float64", "g": "string"}]
TYPES += [{"k": "int64[pyarrow]", "z": "double[pyarrow]"}, {"g": pd.CategoricalDtype(list("cba"))}]


@settings(max_examples=120)
@given(
    st.lists(st.sampled_from(FACTORS), min_size=2, max_size=3, unique=True),
    st.sampled_from([" + ", " * ", ":", " / "]),
    st.sampled_from(list(LABELS)),
    st.sampled_from(TYPES),
    st.integers(0, 119),
    st.booleans(),
)
def test_any_formula_gives_patsys_columns(
    tmp_path_factory, factors, operator, labels, types, row, unused
):
    rng = np.random.default_rng(row)
    df = survey(120).assign(k=rng.integers(1, 5, 120), age=rng.integers(18, 80, 120))
    df = df.set_axis(LABELS[labels](rng))
    names = {"knots": [0.0], "outside": df.w, "look": {1: 0, 2: 5, 3: 6, 4: 9}}
    names.update(half=lambda v: v / 2, matrix=rng.normal(size=(120, 2)))
    terms = " + ".join(["x1", operator.join(factors[:2]), *factors[2:]])
    ordinary = df.astype({n: t for n, t in types.items() if isinstance(t, pd.CategoricalDtype)})
    expected = patsy.dmatrix(terms, ordinary, patsy.EvalEnvironment([names, {"np": np}]))
    df = df.astype(types)
    if unused and "Poly" not in terms:  # Documented: a level that never occurs gets no column.
        df["g"] = pd.Categorical(df.g, [*pd.Categorical(ordinary.g).categories, "never"])
    model = efm("y ~ " + terms, df, eval_env=names)
    assert model.exog_names == expected.design_info.column_names[1:]
    assert_allclose(model.exog, np.asarray(expected)[:, 1:], atol=1e-10)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        results, path = model.fit(bandwidth=1e6), tmp_path_factory.mktemp("fit") / "fit"
        results.save(path)
        for fit in (results, sim_efm.load(path, names)):
            if any(word in terms for word in ("outside", "matrix", "mean()")):
                with pytest.raises(ValueError, match=r"lacks|depends on all the rows"):
                    fit.predict(df.iloc[[row]])
            else:
                assert_allclose(
                    fit.predict(df.iloc[[row]]), results.fittedvalues.iloc[row], atol=1e-7
                )
