"""Held-out deviance on the public data sets that statsmodels ships, against the GLM's."""

from typing import Any

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

from benchmarks.harness import Run, markdown
from sim_efm import Binomial, Gamma, Gaussian, Poisson, efm

_LOG = sm.families.links.Log()
SETS: dict[str, tuple[str, Any]] = {
    "randhie": (
        "mdvis ~ lncoins + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp",
        Poisson(),
    ),
    "fair": (
        "I(1 * (affairs > 0)) ~ rate_marriage + age + yrs_married + children + religious + educ "
        "+ C(occupation)",
        Binomial(),
    ),
    "anes96": (
        "vote ~ logpopul + TVnews + selfLR + ClinLR + DoleLR + age + educ + income",
        Binomial(),
    ),
    "modechoice": ("choice ~ ttme + invc + invt + gc + hinc + psize", Binomial()),
    "star98": (
        "NABOVE + NBELOW ~ LOWINC + PERASIAN + PERBLACK + PERHISP + PERMINTE + AVYRSEXP + AVSALK "
        "+ PERSPENK + PTRATIO + PCTAF",
        Binomial(),
    ),
    "grunfeld": ("invest ~ value + capital + year", Gamma(_LOG)),
    "macrodata": ("infl ~ unemp + tbilrate + np.log(realgdp) + np.log(m1)", Gaussian()),
    "engel": ("foodexp ~ income", Gamma(_LOG)),
    "ccard": ("AVGEXP ~ AGE + INCOME + OWNRENT", Gamma(_LOG)),
    "statecrime": ("murder ~ hs_grad + poverty + single + urban", Gaussian()),
    "scotland": ("YES ~ COUTAX + UNEMPF + MOR + ACT + GDP + AGE", Gamma()),
    "spector": ("GRADE ~ GPA + TUCE + PSI", Binomial()),
}


def _load(name: str) -> Any:
    return getattr(sm.datasets, name).load_pandas().data.reset_index(drop=True)


def _cross_validate(name: str, seed: Any) -> dict[str, float]:
    return held_out(SETS[name][0], _load(name), SETS[name][1], seed)


def held_out(formula: str, data: Any, family: Any, seed: Any) -> dict[str, float]:
    """Our deviance and the GLM's in five-fold cross-validation, and the fits that failed."""
    whole, response = efm(formula, data, family), formula.partition("~")[0]
    weights = data.eval(response).to_numpy() if "+" in response else np.ones(len(data))
    folds = np.random.default_rng(seed).permutation(len(data)) % 5
    totals = {"ours": 0.0, "glm": 0.0, "failed": 0.0}
    for held in (folds == k for k in range(5)):
        ours = efm(formula, data[~held], family).fit(progress=False)
        glm = smf.glm(formula, data[~held], family=whole.family).fit()
        totals["failed"] += not ours.converged
        for key, fit in (("ours", ours), ("glm", glm)):
            mean = np.asarray(fit.predict(data[held]))
            totals[key] += family.deviance(whole.endog[held], mean, weights[held])
    return totals


def _fit_all(name: str, seed: Any) -> dict[str, bool]:
    formula, family = SETS[name]
    return {"failed": not efm(formula, _load(name), family).fit(progress=False).converged}


def run(run: Run) -> str:
    rows = []
    for name, (_, family) in list(SETS.items())[2:5] if run.quick else SETS.items():
        draws, data = run.repeat(name, 10, _cross_validate, name), _load(name)
        whole = run.repeat(name, 1, _fit_all, name)
        change = f"{100 * (draws.ours.sum() / draws.glm.sum() - 1):+.1f}%"
        failed = f"{draws.failed.sum() + whole.failed.sum():.0f} of {5 * len(draws) + len(whole)}"
        rows.append([name, len(data), type(family).__name__, failed, change])
    return markdown(
        ["Data", "n", "Family", "Not converged", "Held-out deviance over the GLM's"], rows
    )
