"""The summary's account, in words, of the model and of what its coefficients mean."""

import numpy as np

from sim_efm.common import display
from sim_efm.common.display import format_number
from sim_efm.common.messages import listing
from sim_efm.covariance.distributions import StudentT
from sim_efm.design.rows.groups import names_of
from sim_efm.fitting.bandwidth_notes import FALLBACKS
from sim_efm.fitting.fitted import Fitted
from sim_efm.inference import coefficients
from sim_efm.inference.lack_of_fit import linearity_of
from sim_efm.inference.wald import Coefficients
from sim_efm.prediction.slopes import link_scale
from sim_efm.prediction.treatment import arm_differences, treatment_effects


def facts(fitted: Fitted) -> list[str]:
    """What every summary says in its head: what is modelled, the curve, and its test."""
    found = [f"Outcome: {model_text(fitted)}", f"Curve: {shape_text(fitted)}{_fallbacks(fitted)}"]
    return found + _linearity(fitted) + treatment_text(fitted)


def model_text(fitted: Fitted) -> str:
    layout = fitted.spec.layout
    parts = [f"g({name})" for name in layout.indices]
    parts[0] += f" for each level of {layout.by}" if layout.by is not None else ""
    parts += ["the linear part"] if fitted.split < len(fitted.names) else []
    parts += [
        "log(exposure)" if name == "exposure" else "the offset" for name in fitted.spec.offsets
    ]
    parts += [f"the effects of {names_of(fitted.spec.groups)}"] if fitted.spec.absorbed else []
    parts += (
        [f"the random intercepts of {names_of(fitted.spec.groups)}"] if fitted.spec.random else []
    )
    link, total = fitted.family.link_name, " + ".join(parts)
    text = f"{fitted.spec.outcome}, which on the {link} scale is {total}."
    if fitted.spec.categories:
        text = (
            f"{fitted.spec.outcome}. The {link.lower()} of P(category k or lower) "
            f"is threshold k minus {total.replace(' + ', ', minus ')}."
        )
    if layout.modifier:
        text += (
            " The linear part has the main effects, and the levels' curves average 0, so the index "
            "says who gains from a level. Use curve_test() before reading it."
        )
    if fitted.spec.random:
        how = "REML" if fitted.family.quadratic else "maximum likelihood"
        both = ", and under this link for the population too" if fitted.family.identity_link else ""
        text += f" Their variances are by {how}. coef is the effect for a given unit{both}."
    if fitted.family.q:
        text += " The deviance is twice the smoothed check loss."
    return text


def _fallbacks(fitted: Fitted) -> str:
    """Why any curve fell back on a line."""
    names, text = fitted.spec.layout.indices, ""
    for name, index in zip(names, fitted.fit.indices, strict=True):
        if index.search.stop.fell_back:
            subject = f"g is a straight line, as in a {fitted.family.straight_name},"
            subject = subject if len(names) == 1 else f"The curve of {name!r} is a straight line"
            text += f" {subject} because {FALLBACKS[index.search.stop]}."
    return text


def _linearity(fitted: Fitted) -> list[str]:
    """Whether a GLM would have done."""
    if (found := linearity_of(fitted)) is None:
        return []
    (pvalue, rows), model = found, fitted.family.straight_name
    sample = f", on a sample of {rows:,} rows" if rows != fitted.fit.statistics.nobs else ""
    shown = display.format_p(pvalue)
    verdict = f"a {model} does not fit" if pvalue < 0.05 else f"a {model} is not rejected"
    return [
        f"Test of linearity: p {shown if '<' in shown else '= ' + shown}{sample}, so {verdict}."
    ]


def scale_facts(fitted: Fitted) -> list[str]:
    """What the columns of the table are."""
    layout, standardised = fitted.spec.layout, Coefficients(fitted).standardised
    # A smooth term that turns has no row in the table.
    turning = [
        n for k, n in enumerate(layout.indices) if standardised[k] and not layout.is_smooth(k)
    ]
    texts = []
    if not all(standardised):
        per = ", for one SD of each column" if fitted.scaling.kind == "standardized" else ""
        average = "" if fitted.straight else ", at the curve's average slope"
        model = fitted.family.straight_name
        texts.append(f"coef: on the link scale, as in a {model}{per}{average}.")
    if turning:
        whose = f" of {listing(turning)}" if len(standardised) > 1 else ""
        reason = "turns, and has no clear average slope"
        if layout.modifier and turning == [layout.indices[0]]:
            reason = "has an average slope of 0 over the levels"
        reason = reason if link_scale(fitted) else "has no average slope in this file"
        texts.append(
            f"direction: the weights of the standardised index, of variance 1. The curve{whose} "
            f"{reason}, so there is no link scale. For effects, see get_margeff()."
        )
    if shows_beta(fitted):
        texts.append(f"beta: normalised {_normalisation(fitted)}.")
    return texts


def shows_beta(fitted: Fitted) -> bool:
    """Whether the table has ``params`` beside coef, because the user chose their normalisation."""
    return not (fitted.scaling.is_default or fitted.scaling.kind == "link")


def _normalisation(fitted: Fitted) -> str:
    scaling, fit = fitted.scaling, fitted.fit
    if scaling.reference is not None:
        return f"so that {fitted.names[scaling.reference]} has 1"
    how = {
        "unit": "to unit norm",
        "standardized": "to unit norm on the standardised columns",
        "index": "so that the index has unit variance",
    }[scaling.kind]
    if scaling.increasing:
        return f"{how}, signed so that the curve rises overall"
    first = fitted.names[np.flatnonzero(fit.coefficients)[0]]
    first = first if len(fit.indices) == 1 else "each first column"
    return how + (f", positive for {first}" if fit.signs is None else "")


def shape_text(fitted: Fitted) -> str:
    names, fitted = fitted.spec.layout.indices, coefficients.as_displayed(fitted)
    return " ".join(
        _shape(fitted, k, "the index" if len(names) == 1 else name) for k, name in enumerate(names)
    )


def _shape(fitted: Fitted, k: int, name: str) -> str:
    index, words = fitted.fit.indices[k], {1: "rises", -1: "falls"}
    runs = (
        index.runs
        if fitted.scaling.factor(fitted.fit.coefficients, k) > 0
        else [-run for run in index.runs[::-1]]
    )
    opening = (
        f"over the central 98% of {name}, the fitted {fitted.family.noun}"
        if not k
        else f"Along {name} it"
    )
    if len(index.curves) > 1 and len(set(runs)) > 1 and index.straight:
        return f"{opening} rises for some levels and falls for others: see plot_link()."
    if not runs:
        return f"{opening} neither rises nor falls clearly."
    if len(runs) == 1:
        aside = ", apart from small turns that chance can explain" if index.wavers else ""
        return f"{opening} {words[runs[0]]}{aside}."
    path = (
        ", then ".join(map(words.__getitem__, runs))
        if len(runs) < 4
        else f"rises and falls, turning {len(runs) - 1} times"
    )
    path = "both rises and falls" if len(index.curves) > 1 else path
    return f"{opening} {path}, so a sign alone does not give an effect: see plot_link()."


def treatment_text(fitted: Fitted) -> list[str]:
    """For a modifier: each arm's average treatment effect, and which arm gains along the index."""
    layout, texts = fitted.spec.layout, []
    if not layout.modifier:
        return []
    control, effects = layout.levels[0], treatment_effects(fitted)
    on = "".join(f" on P({fitted.spec.response} = {top})" for top in fitted.spec.categories[-1:])
    for j, arm in enumerate(layout.levels[1:]):
        if effects is not None and not np.isnan(effects[j, 0]):
            effect, ratio = StudentT(*effects[[j]].T), fitted.family.ratio
            estimate, (low, high) = (
                effect.shown(bool(ratio))[0],
                effect.limits(0.05, bool(ratio))[0],
            )
            texts.append(
                f"The average treatment effect{on} of {layout.by} = {arm} against {control} is "
                f"{'a ' + (ratio or 'difference')} of {format_number(estimate[0])}, with the 95% "
                f"interval [{format_number(low)}, {format_number(high)}]."
            )
        gaps = arm_differences(coefficients.normalised(fitted), j + 1)
        gains, loses = (arm, control) if gaps[-1] > gaps[0] else (control, arm)
        steady = np.abs(np.diff(gaps)).sum() < 1.5 * abs(gaps[-1] - gaps[0])
        texts.append(
            f"As the index rises, {gains} gains relative to "
            f"{loses}{'' if steady else ', but not steadily'}: from 1.5 SD below the index's mean "
            f"to 1.5 SD above, the linear predictor for {arm} minus that for {control} changes by "
            f"{gaps[-1] - gaps[0]:+.3g}. See plot_link(difference=True)."
        )
    return [" ".join(texts)]
