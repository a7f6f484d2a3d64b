"""Checks of how the fit was found: its root, starts and bandwidth."""

import numpy as np

from sim_efm.common.messages import listing
from sim_efm.common.notes import Kind, texts
from sim_efm.equation.solver import solve
from sim_efm.fitting.advice import offer
from sim_efm.fitting.bandwidth_notes import FALLBACKS, bandwidth_note, narrower_call
from sim_efm.fitting.findings import convergence_fault, only_dummies
from sim_efm.fitting.fitted import Fitted
from sim_efm.report.checks.base import Check
from sim_efm.search.bandwidth import Stop
from sim_efm.search.starts import AGREE
from sim_efm.smoothing.local import STRAIGHT

#: Another direction fits about as well if its deviance is higher by less than so many σ².
_AS_WELL = 2.0


def convergence(fitted: Fitted) -> Check:
    finding = f"the next step would be {fitted.fit.history.remaining[-1]:.1g} standard errors."
    if fitted.fit.converged:
        return Check("Convergence", "the equation is solved; " + finding)
    return Check(
        "Convergence",
        f"the equation is not solved: {convergence_fault(fitted)}.",
        "Use a straight curve, a wider bandwidth, a larger maxiter, or fewer terms.",
        "" if fitted.straight else _straight(fitted),
    )


def _straight(fitted: Fitted) -> str:
    return offer(fitted, bandwidth="straight")


def named(fitted: Fitted, k: int, check: Check) -> Check:
    names = fitted.spec.layout.indices
    return check if len(names) == 1 else check._replace(check=f"{check.check} ({names[k]})")


def starts(fitted: Fitted, k: int) -> Check:
    starts = fitted.fit.indices[k].starts
    if not starts:
        return Check(
            "Starts", "one start was enough: it was given, or the fit is a line or has one column."
        )
    agreeing = sum(correlation > AGREE for _, _, correlation in starts)
    finding = f"{agreeing} of {len(starts)} starts reached this direction"
    rivals = [excess for _, excess, correlation in starts if correlation <= AGREE]
    if not rivals or min(rivals) > _AS_WELL:
        return Check("Starts", finding + (", and the others fit worse." if rivals else "."))
    return Check(
        "Starts",
        finding + ", and another direction fits about as well.",
        "The data may hold two indices, or little signal. See index_test(), or try fewer terms.",
    )


def bandwidth(fitted: Fitted, k: int) -> Check:
    search, rule, note = (
        fitted.fit.indices[k].search,
        fitted.fit.settings.rule,
        bandwidth_note(fitted, k),
    )
    value = f"{search.bandwidth:g}"
    if note is not None:
        finding, call = f"{value} may be wider than the data calls for.", narrower_call(fitted, k)
        advice = "See if a narrower curve changes your conclusions." if call else note.text
        return Check("Bandwidth", finding, advice.replace(": see diagnose()", ""), call)
    if search.stop.fell_back:
        return Check("Bandwidth", f"the curve is straight, because {FALLBACKS[search.stop]}.")
    if search.stop is Stop.WIDEST:
        return Check(
            "Bandwidth", f"{value} is the widest that is searched, so the curve is smooth."
        )
    if search.stop is Stop.NARROWEST:
        advice = "The curve may have a jump, or there is almost no noise: see plot_link()."
        return Check("Bandwidth", f"{value} is at the narrow edge of the search.", advice)
    where = (
        "lies inside the range searched" if rule in ("cv", "gcv") else "was set without a search"
    )
    return Check("Bandwidth", f"{value} {where}.")


def sensitivity(fitted: Fitted) -> Check:
    state, fit = fitted.relaxed.state, fitted.relaxed.fit
    errors = np.sqrt(np.diag(fitted.covariance("diagnose()")))
    moves = np.zeros(len(errors))
    for factor in (1 / 1.5, 1.5):
        widths = tuple(h if h >= STRAIGHT else h * factor for h in state.bandwidths)
        theta = solve(state.problem, state.theta, widths, 60, 0.01).state.theta
        change = np.abs(state.problem.basis @ theta - fit.coefficients)
        moves = np.maximum(moves, change / np.where(errors > 0, errors, np.inf))
    finding = (
        f"a bandwidth 1.5 times wider or narrower moves a coefficient by at most {moves.max():.1f} "
        f"standard errors ({fitted.names[moves.argmax()]})."
    )
    advice = "The model may be misspecified. Report the fit at more than one bandwidth."
    return Check("Sensitivity", finding, advice if moves.max() > 1.5 else "")


def identification(fitted: Fitted) -> Check:
    fit, name = fitted.fit, "Identification"
    if any(only_dummies(fitted, k) for k in range(len(fitted.spans))):
        return Check(
            name,
            "an index has no continuous predictor.",
            "Add one, or keep it straight.",
            _straight(fitted),
        )
    if infinite := fitted.spec.infinite:
        advice = "Merge levels, use a coarser variable, or leave it out."
        return Check(name, f"the coefficient of {listing(infinite)} is infinite.", advice)
    explained = np.zeros(len(fit.free), dtype=bool)  # The summary tells of the dropped levels.
    for one in fitted.spec.dropped:
        explained[one.grouping.columns(fitted.spec.layout)] = True
    if not (fit.estimated | explained).all():
        dropped = listing(np.array(fitted.names)[~fit.estimated & ~explained])
        return Check(name, f"{dropped} is constant or collinear.", "Remove it from the formula.")
    angle = min(np.degrees(np.sqrt(max(fit.angular_variance, 0.0))), 90)
    finding = (
        f"the index's direction has a standard error of {angle:.1f} degrees of angle, out of 90"
    )
    doubts = fitted.notes_of(Kind.LIBERAL)
    if fit.free[: fitted.split].sum() < 2:
        finding = "the index has one column, so it has no direction to estimate"
    elif fit.height_groups is None and (len(fitted.spans) > 1 or not fitted.straight):
        doubts += fitted.notes_of(Kind.IDENTIFICATION)
    return Check(name, finding + ".", " ".join(texts(doubts)))
