"""A factor that pushes stage one towards a melded posterior which the submodel's own does not cover."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from meldapp.melding.context import digest
from meldapp.melding.moments import weighted_moments
from meldapp.melding.support import Support

REACH = 6  # in sd of the goal


@dataclass(frozen=True, eq=False, repr=False)
class Tilt:
    """A quadratic in the unbounded link, levelled off far away so that the target stays proper."""

    support: Support
    centre: np.ndarray
    whitening: np.ndarray
    reach: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def fitted(
        cls,
        support: Support,
        points: np.ndarray,
        weights: np.ndarray,
        log_ratio: np.ndarray,
        origin: np.ndarray,
    ) -> "Tilt":
        """Close to `log_ratio` where `weights` lie, and sloping all the way back to the draws in `origin`."""
        kept = (weights > 0) & np.isfinite(log_ratio)
        u, weights, log_ratio = (
            support.unbounded(points[kept]),
            weights[kept] / weights[kept].sum(),
            log_ratio[kept],
        )
        centre, covariance = weighted_moments(u, weights)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance + 1e-12 * np.eye(len(centre)))).T
        home = np.quantile((support.unbounded(origin) - centre) @ whitening, [0.001, 0.999], axis=0)
        reach = np.array([np.minimum(home[0], -REACH), np.maximum(home[1], REACH)])
        design, root = _features((u - centre) @ whitening), np.sqrt(weights)
        coefficients = np.linalg.lstsq(design * root[:, None], log_ratio * root)[0]
        return cls(support, centre, whitening, reach, coefficients)

    def __call__(self, link: Any) -> Any:
        z = (self.support.unbounded(link) - self.centre) @ self.whitening
        return _features(z.clip(*self.reach)) @ self.coefficients

    def __repr__(self) -> str:
        return digest(self.centre, self.whitening, self.reach, self.coefficients)


def _features(z: Any) -> Any:
    xp = z.__array_namespace__()
    products = (z[..., :, None] * z[..., None, :]).reshape(*z.shape[:-1], -1)
    return xp.concatenate([xp.ones_like(z[..., :1]), z, products], axis=-1)
