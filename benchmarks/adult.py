"""The paper's section 3.3, and the README's example, beside logistic regression."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

from benchmarks.harness import Run, markdown, pyplot
from sim_efm import Binomial, datasets, efm

SMALL = "income ~ sex + C(occupation) + age"
FULL = (
    "income ~ sex + us_born + workclass + marital_status + occupation + relationship + race + age"
    " + np.log(fnlwgt) + education_num + np.log1p(capital_gain) + np.log1p(capital_loss)"
    " + hours_per_week"
)


def load(split: str) -> pd.DataFrame:
    data = datasets.load_adult(split)
    return data.assign(us_born=(data.native_country == "United-States").astype(int))


def run(run: Run) -> str:
    train, test, rows = load("train"), load("test"), []
    for name, formula in (("sex + occupation + age", SMALL), ("The paper's full model", FULL)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            ours = efm(formula, train, Binomial()).fit(progress=False)
            glm = smf.glm(formula, train, family=Binomial()).fit()
            held_out = [
                Binomial().deviance(test.income, fit.predict(test)) / len(test)
                for fit in (ours, glm)
            ]
        slope = np.diff(ours.link(np.linspace(*np.quantile(ours.index, [0.01, 0.99]), 200)))
        fitted = [fit.deviance / len(train) for fit in (ours, glm)]
        rows.append(
            [
                name,
                ours.converged,
                ours.bandwidth,
                np.count_nonzero(np.diff(np.sign(slope))),
                *(f"{a:.4f} ({b:.4f})" for a, b in (fitted, held_out)),
                *(f"{test_of('sex').statistic:.1f}" for test_of in (ours.qlr_test, ours.wald)),
            ]
        )
        if formula == SMALL:
            ours.plot_link(scale="response").savefig(run.figures / "adult_curve.png", dpi=100)
    header = [
        "Model",
        "Converged",
        "Bandwidth",
        "Turning points",
        "Deviance / n (logistic)",
        "On the test split (logistic)",
        "QLR, sex",
        "Wald, sex",
    ]

    figure, (left, right) = pyplot().subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    ours.plot_link(left, scale="response")
    ours.plot_link(right)
    figure.savefig(run.figures / "adult_full.png", dpi=100)

    standard, spread = ours.rescale("standardized"), ours.model.exog.std(axis=0)
    logistic = glm.params[standard.params.index] * spread
    errors = glm.bse[standard.params.index] * spread
    finite = standard.params.notna()  # Without-pay has no events, and so no finite estimate.
    norm = np.linalg.norm(logistic[finite])
    table = [
        [
            f"`{name}`",
            f"{standard.params[name]:.4f} ({standard.bse[name]:.4f})"
            if finite[name]
            else "dropped",
            f"{logistic[name] / norm:.4f} ({errors[name] / norm:.4f})"
            if finite[name]
            else "infinite",
        ]
        for name in standard.params.index
    ]
    return (
        f"{markdown(header, rows)}\n\n![The full model's curve](figures/adult_full.png)\n\n"
        "<details><summary>Table 6: standardised coefficients at unit norm (standard "
        "errors)</summary>\n\n"
        f"{markdown(['Column', 'Single index', 'Logistic'], table)}\n\n</details>"
    )
