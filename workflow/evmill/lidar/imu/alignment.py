"""The rotation and time offset between an IMU and another sensor, from how both turned."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from evmill.arrays import Array
from evmill.geometry.transforms import rigid
from evmill.lidar.imu.readings import Imu, ImuMounting

_SEARCH_US = np.arange(-250_000, 250_001, 10_000)
_LEAST_TURNS = 8
_BIAS_RAD_S = 0.02
_MOST_UNEXPLAINED = 0.4
"""Of the turns' liveliness. Pure noise leaves 0.5."""
_CORRELATION = 4.0
"""A camera mistakes some of its travel for turning, so the fit's errors are larger than least squares says."""


class UnobservableError(ValueError):
    """The motion does not determine what was asked. The message is a clause that says what is missing."""


@dataclass(frozen=True)
class Turns:
    """How a sensor turned in some intervals: `start_R_end` as rotation vectors."""

    start_us: Array
    end_us: Array
    rotvecs: Array

    def __getitem__(self, rows: Array) -> "Turns":
        return Turns(self.start_us[rows], self.end_us[rows], self.rotvecs[rows])


def align(turns: Turns, imu: Imu, sensor_R_imu: Array | None = None) -> ImuMounting:
    """Fits rotation, offset and the gyroscope's bias. A given rotation is kept. Turns show no lever arm."""
    turns = turns[imu.covers(turns.start_us, turns.end_us)]
    if len(turns.start_us) < _LEAST_TURNS:
        raise UnobservableError(f"only {len(turns.start_us)} turns of the rig are seen while it reads; it needs more")
    imu = imu.between(turns.start_us.min() - 10**6, turns.end_us.max() + 10**6)
    spans_s = (turns.end_us - turns.start_us)[:, None] / 1e6
    rates = turns.rotvecs / spans_s
    misfits = [_first_fit(rates, turns, imu, offset_us, sensor_R_imu) for offset_us in _SEARCH_US.tolist()]
    best = int(np.argmin([misfit for misfit, _ in misfits]))
    noise, first = max(misfits[best][0], 1e-4), misfits[best][1]
    freedom = 1.0 if sensor_R_imu is None else 0.0

    def residuals(state: Array) -> Array:
        offset_us = _SEARCH_US[best] + 1e6 * state[3]
        own = imu.turns(turns.start_us - offset_us, turns.end_us - offset_us) / spans_s - state[4:]
        misfit = (Rotation.from_rotvec(state[:3] * freedom) * first).apply(own) - rates
        return np.concatenate([misfit.ravel(), state[:3] * noise, state[4:] * noise / _BIAS_RAD_S])

    fit = least_squares(residuals, np.zeros(7), loss="cauchy", f_scale=1.5 * noise, x_scale=0.01, max_nfev=20)
    left = _spread(fit.fun[:-6])
    seen, felt = _liveliness(rates), _liveliness(imu.mean_rate(turns.start_us, turns.end_us))
    if left > _MOST_UNEXPLAINED * seen:
        if felt < 0.02:
            raise UnobservableError("the rig hardly turned; it must turn back and forth about two axes")
        raise UnobservableError(
            f"its gyroscope, whose rates vary by {felt:.2g} rad/s, does not follow the turns seen ({seen:.2g} rad/s) "
            f"at any offset up to {_SEARCH_US[-1] // 1000} ms; check its units, axes and clock"
        )
    covariance = np.linalg.inv(fit.jac.T @ fit.jac + 1e-12 * np.eye(7)) * (_CORRELATION * left) ** 2
    return ImuMounting(
        rigid((Rotation.from_rotvec(fit.x[:3] * freedom) * first).as_matrix()),
        float(_SEARCH_US[best] + 1e6 * fit.x[3]),
        float(np.sqrt(np.linalg.eigvalsh(covariance[:3, :3])[-1])),
        float(1e6 * np.sqrt(covariance[3, 3])),
        np.full(3, np.inf),
    )


def missing_motion(turns: Turns) -> str:
    """What a camera should have done to show its IMU better."""
    spreads, axes = np.linalg.eigh(np.cov((turns.rotvecs / (turns.end_us - turns.start_us)[:, None]).T))
    if spreads[1] > 0.15 * spreads[2]:
        return "the rig turned too little; it must turn back and forth faster, or for longer"
    names = ["pitch", "yaw", "roll"]
    done = names.pop(int(np.abs(axes[:, 2]).argmax()))
    return f"the camera did little but {done}; it must also {' or '.join(names)}"


def _first_fit(rates: Array, turns: Turns, imu: Imu, offset_us: int, given: Array | None) -> tuple[float, Rotation]:
    """The misfit in rad/s at one offset, and the rotation that leaves it. Means are removed with the bias."""
    own = imu.mean_rate(turns.start_us - offset_us, turns.end_us - offset_us)
    weights = np.ones(len(own))
    for _ in range(4):
        own, rates = (values - weights @ values / weights.sum() for values in (own, rates))
        u, _, vt = np.linalg.svd((rates * weights[:, None]).T @ own)
        rotation = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt if given is None else given
        misfits = np.linalg.norm(own @ rotation.T - rates, axis=1)
        weights = 1 / (1 + (misfits / (2 * np.median(misfits) + 1e-9)) ** 2) ** 2
    return float(np.percentile(misfits, 70)), Rotation.from_matrix(rotation)


def _spread(values: Array) -> float:
    """A standard deviation that a few wild values do not move."""
    return float(np.percentile(np.abs(values), 80) / 1.28)


def _liveliness(rates: Array) -> float:
    return float(np.linalg.norm(np.percentile(np.abs(rates - np.median(rates, axis=0)), 75, axis=0)))
