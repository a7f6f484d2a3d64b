"""What the summary and `diagnose()` say: on real models, and where the model is true."""

from __future__ import annotations

import itertools
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import sweep, textbook
from benchmarks.harness import Run, markdown, percent, with_error
from sim_efm import Binomial, Gamma, Ordinal, Poisson, Quantile, efm
from sim_efm.common.runtime import replicate

_OF_EACH_KIND = 7
#: A call with none of these changes the model's form.
_NOT_FORM = ("cov_type", "cov_kwds", "subset", "bandwidth")


def real_models(each: int) -> list[sweep.Model]:
    """The sweep's first few models of each kind."""
    found: dict[str, list[sweep.Model]] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for pair in sweep.real_sets()[: 45 * each]:
            for model in sweep.every_model(*pair):
                found.setdefault(model.kind, []).append(model)
    return [model for own in found.values() for model in own[:each]]


def follow(model: sweep.Model) -> dict[str, Any]:
    """Count a summary's notes, and run every call that the diagnosis offers."""
    row: dict[str, Any] = {"name": model.name, "kind": model.kind, "refused": [], "seconds": []}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            results = model.built().fit(progress=False)
        except ValueError:
            return row
        notes = str(results.summary()).partition("\nNotes:\n")[2]
        lines = [note.count("\n") + 1 for note in notes.split("\n[") if note]
        row |= {"notes": len(lines), "lines": max(lines, default=0), "text": notes}
        for k, call in enumerate(filter(None, results.diagnose().table.call)):
            start = time.process_time()
            try:
                mended = eval(call, {"results": results})
            except ValueError as error:
                row["refused"].append(f"{call}: {error}")
                continue
            row["seconds"].append(time.process_time() - start)
            if not k and not any(word in call for word in _NOT_FORM):
                row |= {"lower": mended.aic < results.aic, "call": call}
    return row


def followed(run: Run) -> pd.DataFrame:
    models = real_models(1 if run.quick else _OF_EACH_KIND)
    return pd.DataFrame(replicate(follow, models, run.jobs, False, "")).dropna(subset="notes")


def run_real(run: Run) -> str:
    if not textbook.available():
        return textbook.SKIPPED
    table = followed(run)
    seconds, lower = table.seconds.explode().dropna(), table.lower.dropna()
    refused = table.refused.map(len).sum()
    rows = [
        ["Real models, of all the responses", len(table)],
        [
            "Notes in a summary: the mean, and the most",
            f"{table.notes.mean():.1f}, {table.notes.max():.0f}",
        ],
        ["Lines in the longest note", f"{table.lines.max():.0f}"],
        [
            "Calls that `diagnose()` offers, and those refused",
            f"{len(seconds) + refused}, {refused}",
        ],
        ["The slowest of those calls", f"{seconds.max():.1f} s"],
        [
            f"First calls that change the form, and lower the AIC (of {len(lower)})",
            with_error(lower),
        ],
    ]
    run.claim(
        f"Where the first remedy of `diagnose()` changes the form of a real model, it lowers the "
        f"AIC in {percent(lower)} of them."
    )
    return markdown(["", "Measured"], rows)


RESPONSES = (
    "Gaussian",
    "Binary",
    "Count",
    "Gamma",
    "Ordered",
    "Quantile",
    "Cox",
    "Random intercepts",
)


def true_model(response: str, awkward: bool, seed: Any, n: int = 500) -> Any:
    """An ``awkward`` design has skewed columns, and a rare level and category."""
    rng = np.random.default_rng(seed)
    x = rng.exponential(size=(n, 3)) - 1 if awkward else rng.normal(size=(n, 3))
    shares = [0.6, 0.37, 0.03] if awkward else None
    df = pd.DataFrame(x, columns=["a", "b", "c"]).assign(g=rng.choice(list("uvw"), n, p=shares))
    t = x @ [0.7, -0.5, 0.3] + 0.4 * (df.g == "v")
    eta, df["unit"] = 0.3 * t + np.tanh(t), np.arange(n) // 10
    cuts = [-1, 0, 0.04, 1.5] if awkward else [-1, 0, 1.5]
    df["y"], family = {
        "Binary": lambda: (rng.binomial(1, expit(1.5 * eta)), Binomial()),
        "Count": lambda: (rng.poisson(np.exp(0.5 + 0.7 * eta)), Poisson()),
        "Gamma": lambda: (rng.gamma(5, np.exp(0.5 * eta) / 5), Gamma(sweep.links.Log())),
        "Ordered": lambda: (np.digitize(1.5 * eta + rng.logistic(size=n), cuts), Ordinal()),
        "Quantile": lambda: (eta + rng.normal(size=n), Quantile(0.5)),
        "Cox": lambda: (rng.exponential(np.exp(-eta)), None),
    }.get(response, lambda: (eta + rng.normal(size=n), None))()
    if random := "unit" if response == "Random intercepts" else None:
        df["y"] += rng.normal(size=n)[df.unit]
    df["stop"], df["event"] = np.minimum(df.y, 2.0), df.y < 2.0
    left = "Surv(stop, event)" if response == "Cox" else "y"
    return efm(f"{left} ~ a + b + c + g", df, family, random=random)


def _alarms(response: str, awkward: bool, seed: Any) -> dict[str, bool]:
    table = true_model(response, awkward, seed).fit(progress=False).diagnose().table
    found = ~table.ok.groupby(table.index.str.replace(r" along .*", "", regex=True)).all()
    return {"any": found.any(), **found}


def run_alarms(run: Run) -> str:
    cases = itertools.product(RESPONSES, (False, True))
    found = {case: run.repeat(f"alarms {case}", 100, _alarms, *case) for case in cases}
    rows = [
        [name, *(with_error(found[name, k]["any"]) for k in (False, True))] for name in RESPONSES
    ]
    every = pd.concat(found.values()).astype(float).mean().sort_values(ascending=False)
    run.claim(
        f"Where the model is true, {percent(every.pop('any'))} of the diagnoses have a finding."
    )
    each = "; ".join(f"{name.lower()} {percent(share)}" for name, share in every.items())
    header = ["Response", "Normal columns", "Skewed columns, and a rare level and category"]
    return f"{markdown(header, rows)}\n\nBy check: {each}."
