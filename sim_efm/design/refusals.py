"""The pairs of features that cannot go together. This one table also makes docs/limits.md."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from sim_efm.loss.glm import as_family


class Refusal(NamedTuple):
    """A ``feature``, the ``others`` that it is refused with, and why, with what to do."""

    feature: str
    others: tuple[str, ...]
    reason: str


_NOT_LOG, _NOT_IDENTITY = "a link other than the log", "Gaussian() with another link"
_WITH_NUISANCE = ("absorb=", "strata=", "random=", "Cox()", "Ordinal()")
_OTHER_RESPONSES = ("Cox()", "Quantile()", "Ordinal()")
_SEVERAL_CURVES = ("indices=", "s()", "by=")
_WITH_DISPERSION = ("NegativeBinomial()", "Gamma()", "InverseGaussian()", "Tweedie()")
_NO_PARAMETER = ("Gaussian()", "Binomial()", "Poisson()", "Gamma()", "InverseGaussian()")

REFUSALS = (
    Refusal("absorb=", ("strata=", "random="), "Put one of the two factors in linear=."),
    Refusal("strata=", ("random=",), "Put one of the two factors in linear=."),
    Refusal(
        "strata=",
        ("Gaussian()", "Poisson()", *_WITH_DISPERSION, "Quantile()", "Ordinal()"),
        "It is for a Cox model, or for matched sets with Binomial(). For an effect of each level, "
        "use absorb=.",
    ),
    Refusal(
        "Matched sets",
        ("a link other than the logit", "binomial counts"),
        "With strata=, the response must be 0 or 1 under the logit link, with a row for each case "
        "and each control. Otherwise use absorb=.",
    ),
    Refusal(
        "Matched sets",
        (
            "freq_weights",
            "var_weights",
            "sampling_weights",
            "HAC",
            "a survey's design",
            "HC errors",
        ),
        "Their likelihood is of whole sets, so give each person a row. For robust errors, use "
        'clusters that contain whole sets: cov_kwds={"groups": ...}.',
    ),
    Refusal(
        "absorb=",
        _OTHER_RESPONSES,
        "Use strata= for that factor in a Cox model, and otherwise use linear=.",
    ),
    Refusal(
        "random=",
        (_NOT_IDENTITY, *_WITH_DISPERSION, *_OTHER_RESPONSES, "sampling_weights"),
        "It is for Gaussian() with the identity link, Binomial() and Poisson(), without a sampling "
        'design. Use clustered errors in its place: cov_kwds={"groups": ...}.',
    ),
    Refusal(
        "random=",
        ("HAC", "a survey's design", "HC errors", 'variance="estimated"', "scale="),
        "The model fixes the variances. For robust errors, use clusters that contain whole levels: "
        'cov_kwds={"groups": ...}.',
    ),
    Refusal(
        "var_weights",
        _OTHER_RESPONSES,
        "That family has no variance to scale. Use freq_weights for repeated rows, or "
        "sampling_weights for survey or inverse-probability weights.",
    ),
    Refusal(
        "exposure",
        (_NOT_LOG, "Cox()"),
        "An exposure is for counts, and needs a family with a log link. Use offset.",
    ),
    Refusal(
        "freq_weights",
        ("sampling_weights", "a survey's design", "HAC"),
        "That needs one row for each sampled unit, or for each time. Leave out freq_weights.",
    ),
    Refusal(
        "sampling_weights",
        ('cov_type="nonrobust"', "CR2"),
        "They need the design's robust covariance. Leave cov_type at its default.",
    ),
    Refusal(
        "HAC",
        ("clusters", "a survey's design"),
        'A fit has only one covariance. HAC takes cov_kwds={"maxlags": ...} alone.',
    ),
    Refusal(
        "CR2",
        _WITH_NUISANCE,
        'Use cov_type="cluster", whose t distribution allows for leverage.',
    ),
    Refusal(
        "estimate_family=True",
        (*_NO_PARAMETER, *_OTHER_RESPONSES),
        "It is for NegativeBinomial() and Tweedie(), whose variance has a parameter.",
    ),
    Refusal(
        'variance="estimated"',
        ("estimate_family=True", "Quantile()"),
        "That allows for the variance already. Leave one of them out.",
    ),
    Refusal('indices="auto"', ("signs=",), "A spline has no one sign. Leave one of them out."),
    Refusal(
        "A modifier",
        ("shape=",),
        "Its curves average 0, so they cannot share a shape. Leave shape out.",
    ),
    Refusal(
        'method="fixed-point"',
        (*_SEVERAL_CURVES, 'indices="auto"'),
        'That scheme is for one index on one curve. Use method="scoring".',
    ),
    Refusal(
        "fit_regularized()",
        (*_SEVERAL_CURVES, 'indices="auto"', *_WITH_NUISANCE, "Quantile()"),
        "It selects within one index on one curve, for a GLM's family. Use fit().",
    ),
    Refusal(
        "refit=True",
        ("sampling_weights",),
        "Fit the chosen columns with fit(), which takes the design.",
    ),
    Refusal(
        "A Dask frame",
        (
            *(
                *_SEVERAL_CURVES,
                'indices="auto"',
                *_WITH_NUISANCE,
                "Quantile()",
                "sampling_weights",
            ),
            *("HAC", "a survey's design", 'method="fixed-point"', 'variance="estimated"'),
            *("shape=", "signs=", "estimate_family=True", "fit_regularized()"),
        ),
        "That needs the rows in memory. Fit to data.compute(), or choose the terms on a sample: "
        "data.sample(frac=...).compute().",
    ),
)


def model_features(family: Any, used: Collection[str]) -> set[str]:
    """The features that are ``used``, with those that follow from the family."""
    kind, found = as_family(family), {*used, f"{type(family).__name__}()"}
    matched = "strata=" in used and kind.counts_trials
    follow = {
        "Matched sets": matched,
        "a link other than the logit": kind.link_name != "Logit",
        _NOT_LOG: not kind.log_link,
        _NOT_IDENTITY: kind.normal_errors and not kind.identity_link,
    }
    return found | {name for name, holds in follow.items() if holds}


def option_features(options: Mapping[str, Any]) -> set[str]:
    """The features that some arguments of `fit` or `fit_regularized` ask for."""
    cov_type, keys = str(options.get("cov_type")), options.get("cov_kwds") or {}
    survey = cov_type == "survey" or "strata" in keys or "fpc" in keys
    asked = {
        "HAC": cov_type == "HAC",
        "CR2": cov_type == "CR2",
        "HC errors": cov_type.startswith("HC"),
        'cov_type="nonrobust"': cov_type == "nonrobust",
        "a survey's design": survey,
        "clusters": "groups" in keys and not survey,
        'method="fixed-point"': options.get("method") == "fixed-point",
        'variance="estimated"': options.get("variance") == "estimated",
        "estimate_family=True": options.get("estimate_family"),
        "refit=True": options.get("refit"),
        **{f"{name}=": options.get(name) is not None for name in ("shape", "signs", "scale")},
    }
    return {name for name, holds in asked.items() if holds}


def refusal_of(features: Collection[str]) -> str | None:
    """Why these features cannot all go together. None if they can."""
    for feature, others, reason in REFUSALS:
        if feature in features and (both := [name for name in others if name in features]):
            return f"{feature} cannot go with {both[0]}. {reason}"
    return None


def check_features(features: Collection[str]) -> None:
    """Raise for the first pair that is refused."""
    if text := refusal_of(features):
        raise ValueError(text)
