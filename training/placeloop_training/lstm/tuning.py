"""Each input's expected count as a function of place and movement."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from placeloop.for_training import Array

_FINE_CM, _COARSE_CM = 8.0, 20.0  # the two scales of a place field
_FINE_SD, _COARSE_SD, _HEADING_SD, _SPEED_SD = 0.7, 1.5, 0.7, 0.3
_AHEAD_S = 0.15  # place cells fire for where the animal is about to be
_DISPERSION = 2.0  # real counts vary this much more than Poisson counts
_DOUBT = 0.3
_MOST_CENTRES, _ITERATIONS = 400, 40
_MOST_LOG_COUNT = 5.0


class Tuning:
    """A Poisson regression with a Gaussian-process prior (Rad and Paninski 2010, Network 21:142).

    ln λ(x, v) = f(x) + g(x) + u · h(x) + s k(x) + a s + b s² + c, where x is the place in cm, u the
    heading, which fades at rest, and s the logarithm of speed. f varies on a fine scale, and the
    others on a coarse one.
    """

    def __init__(self, points: Array, velocities: Array, counts: Array) -> None:
        ahead = points + _AHEAD_S * velocities
        self._fine, self._coarse = _Basis(ahead, _FINE_CM), _Basis(ahead, _COARSE_CM)
        self._design, self._counts = self._features(points, velocities), counts
        self._usual = np.log(counts.mean(axis=0) + 1e-6)

    def fit(self, weights: Array, random: np.random.Generator) -> Array:
        """Coefficients (features, inputs), with `weights` on the steps.

        The prior is centred on a shrunken draw from itself, so that fits differ most where
        the animal has seldom been (Osband et al. 2018, arXiv:1806.03335).
        """
        design, counts = self._design, self._counts
        weights = (weights[:, None] / _DISPERSION).astype(np.float32)
        # In these units every coefficient has about the same curvature, so few iterations do.
        units = (1 + np.outer((design**2).mean(axis=0), (weights * counts).sum(axis=0))) ** -0.5
        centre = _DOUBT * random.standard_normal(units.shape, np.float32)

        def cost(scaled: Array) -> tuple[float, Array]:
            coefficients = scaled.reshape(units.shape).astype(np.float32) * units
            logs = np.minimum(design @ coefficients + self._usual, _MOST_LOG_COUNT)
            expected, away = np.exp(logs), coefficients - centre
            misfit = (weights * (expected - counts * logs)).sum(dtype=float)
            slope = design.T @ (weights * (expected - counts)) + away
            return misfit + (away**2).sum(dtype=float) / 2, (slope * units).ravel().astype(float)

        options = {"maxiter": _ITERATIONS}
        best = minimize(cost, np.zeros(units.size), jac=True, method="L-BFGS-B", options=options)
        return best.x.reshape(units.shape).astype(np.float32) * units

    def expected(self, coefficients: Array, points: Array, velocities: Array) -> Array:
        """Counts (paths, steps, inputs), with a set of coefficients for each path."""
        dims = points.shape[-1]
        design = self._features(points.reshape(-1, dims), velocities.reshape(-1, dims))
        logs = design.reshape(*points.shape[:2], -1) @ coefficients + self._usual
        return np.exp(np.minimum(logs, _MOST_LOG_COUNT))

    def _features(self, points: Array, velocities: Array) -> Array:
        ahead, speeds = points + _AHEAD_S * velocities, np.linalg.norm(velocities, axis=1)[:, None]
        headings, pace = velocities / (speeds + 5), np.log((speeds + 3) / 12)
        factors = np.hstack([_HEADING_SD * headings, _SPEED_SD * pace]).astype(np.float32)
        coarse = self._coarse(ahead)
        maps = [_FINE_SD * self._fine(ahead), _COARSE_SD * coarse]
        maps += [factor[:, None] * coarse for factor in factors.T]
        return np.hstack([*maps, pace / 2, pace**2 / 3, np.full_like(pace, 2)], dtype=np.float32)


class _Basis:
    """Features whose products are exp(-d² / 2 scale²), near the `points` (Nyström's method)."""

    def __init__(self, points: Array, scale_cm: float) -> None:
        centres, gaps = [points[0]], np.linalg.norm(points - points[0], axis=1)
        while gaps.max() > 0.8 * scale_cm and len(centres) < _MOST_CENTRES:
            centres.append(points[gaps.argmax()])
            gaps = np.minimum(gaps, np.linalg.norm(points - centres[-1], axis=1))
        self._centres, self._scale_cm = np.array(centres), max(scale_cm, float(gaps.max()) / 0.8)
        values, vectors = np.linalg.eigh(self._likeness(self._centres))
        kept = values > 1e-3 * values.max()
        self._whitening = vectors[:, kept] / np.sqrt(values[kept])

    def __call__(self, points: Array) -> Array:
        return self._likeness(points) @ self._whitening

    def _likeness(self, points: Array) -> Array:
        squares = cdist(points, self._centres, "sqeuclidean").astype(np.float32)
        return np.exp(np.maximum(squares / (-2 * self._scale_cm**2), -30))
