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
    """The column whose clustered variance is most clearly above the model's, if there is one.

    Under the model, the ratio of the two is about a χ² over its degrees of freedom.
    """
    model = np.diag(clustered.model_based.covariance)
    columns = np.flatnonzero(model > 1e-12 * model.max())
    if not len(columns):
        return None
    nodes = len(clustered.state.linear.score_sums)
    gradients = np.eye(len(model), nodes + len(model), nodes)[columns]
    df = np.maximum(degrees_of_freedom(clustered, gradients, np.inf), 1.0)
    ratios = np.diag(clustered.covariance)[columns] / model[columns]
    tails = np.where(ratios > MATERIAL, special.chdtrc(df, df * ratios), 1.0)
    if tails[worst := int(tails.argmin())] >= _LEVEL / len(columns):
        return None
    return Disagreement("units", float(ratios[worst]), int(columns[worst]))
