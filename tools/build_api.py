"""Write docs/api.md from the docstrings: python tools/build_api.py."""

import inspect
import re
from pathlib import Path

import sim_efm
import sim_efm.sklearn
from sim_efm.inference.bootstrap import Bootstrap
from sim_efm.inference.combinations import Combinations, TermTests
from sim_efm.inference.influence import Influence
from sim_efm.inference.outcome import HypothesisTest
from sim_efm.prediction.contrasts import Contrast, GroupContrasts
from sim_efm.prediction.effects import MarginalEffects
from sim_efm.prediction.means import Prediction
from sim_efm.report.diagnostics import Diagnosis
from sim_efm.results.indices import IndexResults
from sim_efm.results.pooled import PooledResults

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """# API reference

These are the public names. Everything else is private, and may change. `help()` on a function or
method describes its arguments. `tools/build_api.py` writes this page.

The families `Gaussian`, `Binomial`, `Poisson`, `Gamma`, `InverseGaussian`, `NegativeBinomial` and
`Tweedie` are statsmodels' own, as are `ConvergenceWarning` and `PerfectSeparationWarning`.
Bad input raises `ValueError` or `TypeError`.
"""


def row(name, member):
    arguments = ""
    if callable(member) and not name.endswith("Warning"):
        signature = inspect.signature(member)
        bare = [
            p.replace(annotation=p.empty) for n, p in signature.parameters.items() if n != "self"
        ]
        arguments = str(inspect.Signature(bare))
    return f"| `{name}{arguments}` | {inspect.getdoc(member).splitlines()[0].replace('``', '`')} |"


def section(title, members, text=""):
    rows = [row(name, member) for name, member in members]
    table = "\n".join(["| Name | What it is |", "| --- | --- |", *rows]) if rows else ""
    return "\n\n".join(part for part in (f"## {title}", text, table) if part) + "\n"


def home(member):
    """The module of a method, or of the function behind a property."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    return getattr(function, "__module__", None) or ""


def class_section(cls, title):
    members = [
        (name, member)
        for name, member in inspect.getmembers(cls)
        if name[0] != "_" and home(member).startswith("sim_efm")
    ]
    fields = re.findall(
        r"^(\w[\w, ]*?)(?: : .*)?$",
        inspect.getdoc(cls).partition("Attributes\n----------\n")[2],
        re.M,
    )
    names = ", ".join(f"`{name}`" for line in fields for name in line.split(", "))
    return section(title, members, names and f"Attributes: {names}.")


def page():
    own = [(n, getattr(sim_efm, n)) for n in ("efm", "SIM", "load", "anova")]
    own += [(f"datasets.{n}", getattr(sim_efm.datasets, n)) for n in sim_efm.datasets.__all__]
    estimators = [(n, getattr(sim_efm.sklearn, n)) for n in sim_efm.sklearn.__all__]
    own += [(f"sklearn.{name}", cls) for name, cls in estimators]
    own += [
        (n, c)
        for n, c in vars(sim_efm).items()
        if getattr(c, "__module__", "") == "sim_efm.exceptions"
    ]
    classes = {
        "SIM": sim_efm.SIM,
        "SIMResults": sim_efm.SIMResults,
        "An entry of `indices`": IndexResults,
        "What a test returns": HypothesisTest,
        "What `bootstrap` returns": Bootstrap,
        "What `get_prediction` returns": Prediction,
        "What `get_margeff` returns": MarginalEffects,
        "What `get_contrast` and `get_joint_effect` return": Contrast,
        "What `pool` returns": PooledResults,
        "What `get_joint_effect` returns with `by`": GroupContrasts,
        "What `t_test` returns": Combinations,
        "What `wald_test_terms` returns": TermTests,
        "What `get_influence` returns": Influence,
        "What `diagnose` returns": Diagnosis,
        **dict(estimators),
    }
    return "\n".join(
        [INTRODUCTION, section("sim_efm", own), *(class_section(c, t) for t, c in classes.items())]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
