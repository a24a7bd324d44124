"""A smooth division of the space among modes.

The shares of the regions add up to one at every point, so Z is the sum of the regions' integrals
however well they fit the modes. They depend on a point's invariants only, and so on no labelling.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats

from jaxbridge._compute.arrays import namespace
from jaxbridge._compute.trees import pytree
from jaxbridge._types import Array

_MOST_COLUMNS = 64
_FREEDOM = 10  # with a normal's tails, a wide mode would claim the far tail of a narrow one
_STRAY = 1e-6  # the chance of a normal draw beyond which a point is no part of a mode

Summaries = Float[Array, "point invariant"]


@pytree
class Regions:
    """A Student-t for each mode, over the invariants that differ most between the modes."""

    columns: Int[Array, " column"]
    mean: Float[Array, "region column"]
    inverse_root: Float[Array, "region column column"]
    log_height: Float[Array, " region"]

    def squared_distances(self, summaries: Summaries) -> Float[Array, "point region"]:
        gaps = summaries[:, self.columns] - self.mean[:, None]
        return ((gaps @ self.inverse_root) ** 2).sum(-1).T

    def log_shares(self, summaries: Summaries) -> Float[Array, "point region"]:
        xp, power = namespace(summaries, self), (_FREEDOM + len(self.columns)) / 2
        fits = self.log_height - power * xp.log1p(self.squared_distances(summaries) / _FREEDOM)
        fits = fits - fits.max(1, keepdims=True)
        return fits - xp.log(xp.exp(fits).sum(1, keepdims=True))

    def choose(self, summaries: np.ndarray) -> Int[np.ndarray, " point"]:
        """A region for each point, by chance. The draws that a region gets are a sample of it."""
        running = np.exp(self.log_shares(summaries)).cumsum(1)
        return np.argmax(running >= np.random.default_rng(0).random((len(summaries), 1)) * running[:, -1:], 1)

    def is_typical(self, summaries: np.ndarray, region: int) -> Bool[np.ndarray, " point"]:
        return np.asarray(self.squared_distances(summaries))[:, region] < stats.chi2.isf(_STRAY, len(self.columns))


def contrasts(clouds: Sequence[np.ndarray]) -> Float[np.ndarray, " column"]:
    """For each column, the range of the clouds' means in units of their SD."""
    variance = np.mean([cloud.var(0) for cloud in clouds], 0)
    return np.ptp([cloud.mean(0) for cloud in clouds], axis=0) / np.sqrt(variance + 1e-24)


def fit_regions(clouds: Sequence[np.ndarray]) -> Regions:
    """From the invariants of some draws in each mode."""
    columns = np.sort(np.argsort(-contrasts(clouds))[:_MOST_COLUMNS])
    means, roots = [], []
    for cloud in clouds:
        chosen = cloud[:, columns]
        covariance = np.atleast_2d(np.cov(chosen.T))
        shrinkage = len(columns) / (len(cloud) + len(columns))
        means.append(chosen.mean(0))
        roots.append(np.linalg.cholesky(covariance + np.diag(shrinkage * covariance.diagonal() + 1e-20)))
    log_heights = -np.log(np.diagonal(roots, 0, 1, 2)).sum(1)
    return Regions(columns, np.array(means), np.linalg.inv(np.array(roots)).swapaxes(1, 2), log_heights)
