"""What the user asked of the search and of the solver."""

from __future__ import annotations

from dataclasses import dataclass

from sim_efm.equation.solver import MAX_ITERATIONS, TOLERANCE

#: A root that takes more steps than this is too unstable to keep, if a wider bandwidth has one.
STEPS_FOR_A_ROOT = 40


@dataclass(frozen=True)
class TargetDf:
    """The rule that takes the bandwidth at which a curve has this `edf`."""

    df: float


Rule = str | float | TargetDf


@dataclass(frozen=True)
class Controls:
    """``bandwidth`` is one rule or number for every index, or one each.

    ``robust`` is for the test of linearity. None leaves it to that test to check the variance.
    """

    bandwidth: Rule | tuple[Rule, ...] = "cv"
    method: str = "scoring"
    m: str | float = "cv"
    maxiter: int = MAX_ITERATIONS
    tol: float = TOLERANCE
    robust: bool | None = None

    def rule(self, k: int) -> Rule:
        """The rule or bandwidth of the k-th index."""
        return self.bandwidth[k] if isinstance(self.bandwidth, tuple) else self.bandwidth
