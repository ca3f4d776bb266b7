"""Finds the rotation and the time offset between an IMU and another sensor, from how both turned."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.lidar.imu.readings import Imu, ImuMounting

_SEARCH_US = np.arange(-250_000, 250_001, 10_000)
"""The time offsets that are tried. The fit starts from the best of them."""
_LEAST_TURNS = 8
"""With fewer turns, a wild one could not be told from the rest."""
_REWEIGHTING_ROUNDS = 4
"""At each offset the rotation is fitted this often, every time with less weight on the turns that misfit."""
_MISFIT_PERCENTILE = 70
"""An offset is judged by this percentile of the turns' misfits, which wild turns do not move."""
_LEAST_NOISE_RAD_S = 1e-4
"""The rates count as at least this noisy, since the fit's robust loss is scaled by the noise."""
_BIAS_RAD_S = 0.02
"""The bias that a gyroscope is expected to have, as a standard deviation."""
_MOST_UNEXPLAINED = 0.4
"""The fit may leave this share of the variation of the rates. Pure noise leaves 0.5."""
_STILL_RAD_S = 0.02
"""A rig whose gyroscope varies by less than this has hardly turned."""
_ERROR_INFLATION = 4.0
"""A camera mistakes some of its travel for turning, so the errors are this many times what least squares says."""
_ONE_AXIS_SHARE = 0.15
"""A rig has turned about one axis alone if the variance about the second is at most this share of that one's."""

# The fit's unknowns: a turn after the first rotation, a further offset in seconds, and the gyroscope's bias.
_TURN = slice(0, 3)
_OFFSET = 3
_BIAS = slice(4, 7)
_UNKNOWNS = 7
_PRIOR_ROWS = 6
"""The residuals end with the priors of turn and bias."""


class UnobservableError(ValueError):
    """The motion does not determine what was asked. The message is a clause that says what is missing."""


@dataclass(frozen=True)
class Turns:
    """A sensor's turns in some intervals: `start_R_end` as rotation vectors."""

    start_us: Array
    end_us: Array
    rotvecs: Array

    def __getitem__(self, rows: Array) -> "Turns":
        return Turns(self.start_us[rows], self.end_us[rows], self.rotvecs[rows])

    @property
    def lengths_s(self) -> Array:
        """The length of each interval, as a column."""
        return (self.end_us - self.start_us)[:, None] / 1e6

    @property
    def rates_rad_s(self) -> Array:
        """The mean rate of turn in each interval."""
        return self.rotvecs / self.lengths_s


class _OffsetFit(NamedTuple):
    """The rotation that fits best at one time offset."""

    offset_us: int
    misfit_rad_s: float
    rotation: Rotation


def align(turns: Turns, imu: Imu, sensor_R_imu: Array | None = None) -> ImuMounting:
    """Fits the rotation, the time offset and the gyroscope's bias to a sensor's turns, or raises `UnobservableError`.

    A given rotation is kept. Turns show no lever arm, so that one's error is infinite.
    """
    turns = turns[imu.covers(turns.start_us, turns.end_us)]
    if len(turns.start_us) < _LEAST_TURNS:
        raise UnobservableError(f"only {len(turns.start_us)} turns of the rig are seen while it reads; it needs more")
    imu = imu.around(turns.start_us.min(), turns.end_us.max())

    fits = [_fit_at_offset(turns, imu, offset_us, sensor_R_imu) for offset_us in _SEARCH_US.tolist()]
    start = fits[int(np.argmin([fit.misfit_rad_s for fit in fits]))]
    noise = max(start.misfit_rad_s, _LEAST_NOISE_RAD_S)
    freedom = 1.0 if sensor_R_imu is None else 0.0

    def rotation_of(state: Array) -> Rotation:
        return Rotation.from_rotvec(state[_TURN] * freedom) * start.rotation

    def offset_of(state: Array) -> float:
        return float(start.offset_us + 1e6 * state[_OFFSET])

    def residuals(state: Array) -> Array:
        offset_us = offset_of(state)
        measured = imu.turns(turns.start_us - offset_us, turns.end_us - offset_us) / turns.lengths_s
        misfits = rotation_of(state).apply(measured - state[_BIAS]) - turns.rates_rad_s
        return np.concatenate([misfits.ravel(), state[_TURN] * noise, state[_BIAS] * noise / _BIAS_RAD_S])

    fit = least_squares(residuals, np.zeros(_UNKNOWNS), loss="cauchy", f_scale=1.5 * noise, x_scale=0.01, max_nfev=20)
    unexplained_rad_s = _robust_deviation(fit.fun[:-_PRIOR_ROWS])
    _check_explained(unexplained_rad_s, turns, imu)

    information = fit.jac.T @ fit.jac + 1e-12 * np.eye(_UNKNOWNS)
    covariance = np.linalg.inv(information) * (_ERROR_INFLATION * unexplained_rad_s) ** 2
    return ImuMounting(
        sensor_T_imu=rigid(rotation_of(fit.x).as_matrix()),
        offset_us=offset_of(fit.x),
        rotation_error_rad=float(np.sqrt(np.linalg.eigvalsh(covariance[_TURN, _TURN])[-1])),
        offset_error_us=float(1e6 * np.sqrt(covariance[_OFFSET, _OFFSET])),
        lever_error_m=np.full(3, np.inf),
    )


def missing_motion(turns: Turns) -> str:
    """Says what a camera should have done to show its IMU's mounting better."""
    variances, axes = np.linalg.eigh(np.cov(turns.rates_rad_s.T))
    if variances[1] > _ONE_AXIS_SHARE * variances[2]:
        return "the rig turned too little; it must turn back and forth faster, or for longer"
    names = ["pitch", "yaw", "roll"]
    done = names.pop(int(np.abs(axes[:, 2]).argmax()))
    return f"the camera did little but {done}; it must also {' or '.join(names)}"


def second_axis_variance(rates: Array) -> float:
    """Gives the variance of rates of turn about their second principal axis. Turns about one axis show no mounting."""
    return float(np.linalg.eigvalsh(np.cov(rates.T))[1])


def _check_explained(unexplained_rad_s: float, turns: Turns, imu: Imu) -> None:
    """Raises `UnobservableError` if the fit leaves nearly as much of the turns as noise would."""
    seen = _variation(turns.rates_rad_s)
    if unexplained_rad_s > _MOST_UNEXPLAINED * seen:
        felt = _variation(imu.mean_rate(turns.start_us, turns.end_us))
        if felt < _STILL_RAD_S:
            raise UnobservableError("the rig hardly turned; it must turn back and forth about two axes")
        raise UnobservableError(
            f"its gyroscope, whose rates vary by {felt:.2g} rad/s, does not follow the turns seen ({seen:.2g} rad/s) "
            f"at any offset up to {_SEARCH_US[-1] // 1000} ms; check its units, axes and clock"
        )


def _fit_at_offset(turns: Turns, imu: Imu, offset_us: int, given: Array | None) -> _OffsetFit:
    """Fits the rotation from the gyroscope's rates to the sensor's, unless it is given. The bias goes with the mean."""
    seen = turns.rates_rad_s
    felt = imu.mean_rate(turns.start_us - offset_us, turns.end_us - offset_us)
    weights = np.ones(len(felt))
    for _ in range(_REWEIGHTING_ROUNDS):
        felt = felt - weights @ felt / weights.sum()
        seen = seen - weights @ seen / weights.sum()
        rotation = _best_rotation(seen, felt, weights) if given is None else given
        misfits = np.linalg.norm(felt @ rotation.T - seen, axis=1)
        scale = 2 * np.median(misfits) + 1e-9
        weights = 1 / (1 + (misfits / scale) ** 2) ** 2
    return _OffsetFit(offset_us, float(np.percentile(misfits, _MISFIT_PERCENTILE)), Rotation.from_matrix(rotation))


def _best_rotation(targets: Array, sources: Array, weights: Array) -> Array:
    """Gives the rotation that takes the sources nearest to the targets, by Kabsch's method."""
    u, _, vt = np.linalg.svd((targets * weights[:, None]).T @ sources)
    return np.asarray(u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt)


def _robust_deviation(values: Array) -> float:
    """Gives a standard deviation that a few wild values do not move: 80% of normal noise lies within 1.28 of it."""
    return float(np.percentile(np.abs(values), 80) / 1.28)


def _variation(rates: Array) -> float:
    """Gives how far rates of turn stray from their median: the norm of each axis's upper quartile."""
    deviations = np.abs(rates - np.median(rates, axis=0))
    return float(np.linalg.norm(np.percentile(deviations, 75, axis=0)))
