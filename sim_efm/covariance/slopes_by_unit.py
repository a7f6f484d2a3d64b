"""Whether random intercepts account for how the rows of a unit go together.

If a column's slope varies between the units too, the model's variance of its coefficient is too
small. The variance that is clustered by unit is right either way, but is noisier.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from sim_efm.common.arrays import Array
from sim_efm.covariance.dispersion import MATERIAL, Disagreement
from sim_efm.covariance.sandwich import Sampling
from sim_efm.covariance.satterthwaite import degrees_of_freedom
from sim_efm.loss.absorbed import is_nested

#: The chance of a false alarm, over all the columns.
_LEVEL = 0.05


def outermost(groups: Array) -> int | None:
    """The term within whose levels all the others are nested. None if they are crossed."""
    fewest = int(groups.max(axis=0).argmin())
    return fewest if all(is_nested(own, [groups[:, fewest]]) for own in groups.T) else None


def varying_slope(clustered: Sampling) -> Disagreement | None:
    """The estimate whose clustered variance is most clearly above the model's, if there is one.

    Under the model, the ratio of the two is about a χ² over its degrees of freedom. β has a fixed
    length, so the column that dominates an index shows only in the slope of its curve.
    """
    state, model = clustered.state, np.diag(clustered.model_based.covariance)
    problem, columns = state.problem, np.flatnonzero(model > 1e-12 * model.max()).tolist()
    nodes = len(state.linear.score_sums)
    gradients = list(np.eye(len(model), nodes + len(model), nodes)[columns])
    for k, part in enumerate(problem.parts):
        t = problem.index(state.theta, k)
        sums = state.grid.total(state.expansion.curvature(t - np.average(t, weights=state.weight)))
        gradients.append(np.append(state.linear.smoother.transposed(sums), np.zeros(len(model))))
        sizes = np.abs(problem.basis @ state.theta)[part.columns]
        sizes = sizes * np.std(problem.columns[:, part.columns], axis=0)
        columns.append(part.columns.start + int(sizes.argmax()))
    tested = np.array(gradients)
    df = np.maximum(degrees_of_freedom(clustered, tested, np.inf), 1.0)
    ratios = clustered.variances(tested) / (clustered.model_based.variances(tested) + 1e-300)
    tails = np.where(ratios > MATERIAL, special.chdtrc(df, df * ratios), 1.0)
    if tails[worst := int(tails.argmin())] >= _LEVEL / len(tested):
        return None
    return Disagreement("units", float(ratios[worst]), columns[worst])
