"""The test of the ordinary GLM."""

from sim_efm.common.notes import Kind, Note
from sim_efm.covariance.leverage import Leverage
from sim_efm.equation.coordinates import as_one_index
from sim_efm.fitting.records import Fitted
from sim_efm.inference.laws import Law
from sim_efm.inference.outcome import HypothesisTest, reported
from sim_efm.search import bandwidth, linearity
from sim_efm.search.estimate import fit_glm, needs_bends, search_start, with_trials


def linearity_test(fitted: Fitted) -> HypothesisTest:
    """Test the GLM with the same family, link and columns, as the bandwidth search does."""
    fitted.covariance("linearity_test()")
    settings, bent = fitted.fit.settings, fitted.leverage
    problem = with_trials(fitted.problem, fitted.state.theta)
    if fitted.straight:  # The fit itself is no rival, so find the best curve again.
        bent = bandwidth.choose(problem, search_start(problem), "cv", lambda: None).rung.leverage
    solution = fit_glm(as_one_index(problem) if needs_bends(problem) else problem)
    robust = None if settings.auto else fitted.robust
    found = linearity.evidence(Leverage(solution.state), bent, robust)
    notes = fitted.caveats + fitted.notes_of(Kind.VARIANCE)
    if not solution.converged:
        notes.append(Note(Kind.CONVERGENCE, "The GLM did not converge."))
    return reported(
        f"Linearity test ({found.route}; p-value adjusted for two tests)",
        "the link curve is a straight line, so a GLM with the "
        f"{type(fitted.spec.family.link).__name__} link is enough",
        found.statistic,
        found.df,
        Law(found.pvalue),
        notes,
        {"deviance": fitted.state.deviance, "GLM deviance": solution.state.deviance},
    )
