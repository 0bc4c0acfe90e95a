"""Smooth motions of an upright vehicle with x forward."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..common.arrays import Array

Bands = tuple[tuple[float, float, float], ...]  # RMS, lowest and highest hertz
_RAMP_S = 4.0


def terrain_height(x: Array, y: Array) -> Array:
    height: Array = 1.5 * np.sin(x / 47) * np.cos(y / 61) + 0.25 * np.sin(x / 9 + 1) * np.sin(y / 11)
    return height


@dataclass(frozen=True)
class Style:
    speed: float
    height: float
    sway: Bands = ()  # metres
    shake: Bands = ()  # radians
    route: str = "loop"  # or "line"
    terrain: bool = False
    flies: bool = False
    rest_s: float = 2.0  # negative: already moving at time 0
    laps: float = 1.0  # of a loop
    ahead_m: float = 0.0  # of the axle, which follows the route, the IMU is


@dataclass(frozen=True)
class Visit:
    """Another time through the same place."""

    number: int = 0  # From 1 on, the noise differs and a tenth of the objects have moved.
    start: float = 0.0  # as a share of the route
    backward: bool = False
    aside_m: float = 0.0


def _waves(rng: np.random.Generator, bands: Bands) -> Callable[[Array], Array]:
    """Three independent signals, with six sinusoids for each band."""
    amplitude = np.repeat([rms / np.sqrt(3) for rms, _, _ in bands], 6)
    hertz = np.concatenate([np.empty((3, 0)), *(rng.uniform(low, high, (3, 6)) for _, low, high in bands)], axis=1)
    phase = rng.uniform(0, 2 * np.pi, hertz.shape)
    return lambda t: (amplitude * np.sin(2 * np.pi * hertz * t[:, None, None] + phase)).sum(-1)


class Motion:
    def __init__(self, style: Style, seconds: float, seed: int, visit: Visit) -> None:
        self._style, self._visit = style, visit
        self.length_m = style.speed * max(seconds - max(style.rest_s, 0) - _RAMP_S / 2, 10.0)
        self._phase = np.random.default_rng([seed, 1]).uniform(0, 2 * np.pi, 2)
        rng = np.random.default_rng([seed, 2, visit.number])
        self._sway, self._shake = _waves(rng, style.sway), _waves(rng, style.shake)

    def route(self, s: Array, aside_m: float = 0.0) -> Array:
        """The place after a distance of about `s`, which is the same at every visit."""
        style, phase = self._style, self._phase
        if style.route == "line":
            along = s + 3 * (np.sin(s / 9 + phase[0]) - np.sin(phase[0]))
            x, y = along, 0.6 * np.sin(along / 13 + phase[1]) + aside_m
        else:
            radius = self.length_m / (2 * np.pi) / 1.05 / style.laps
            angle = s / radius
            reach = radius * (1 + 0.2 * np.sin(2 * angle + phase[0]) + 0.09 * np.sin(5 * angle + phase[1])) + aside_m
            x, y = reach * np.cos(angle), reach * np.sin(angle)
        return np.column_stack(
            (
                x,
                y,
                style.height
                + style.terrain * terrain_height(x, y)
                + style.flies * 9 * np.sin(np.pi * s / self.length_m) ** 2,
            )
        )

    def position(self, t: Array) -> Array:
        ramp, s = self._progress(t)
        position: Array = self._centre(s) + ramp[:, None] * self._sway(t)
        return position + self.rotation(t).apply((self._style.ahead_m, 0, 0)) if self._style.ahead_m else position

    def axle_speed(self, t: Array) -> Array:
        ahead, behind = (self._centre(self._progress(t + step_s)[1]) for step_s in (0.005, -0.005))
        return np.asarray(np.linalg.norm(ahead - behind, axis=1) / 0.01)

    def rotation(self, t: Array) -> Rotation:
        ramp, s = self._progress(t)
        ahead: Array = self._centre(s + 1) - self._centre(s - 1)
        yaw = np.arctan2(ahead[:, 1], ahead[:, 0])
        pitch = -np.arctan2(ahead[:, 2], np.hypot(*ahead[:, :2].T)) * (not self._style.flies)
        return Rotation.from_euler("ZY", np.column_stack((yaw, pitch))) * Rotation.from_rotvec(
            ramp[:, None] * self._shake(t)
        )

    def _centre(self, s: Array) -> Array:
        visit = self._visit
        return self.route(visit.start * self.length_m + (-s if visit.backward else s), visit.aside_m)

    def _progress(self, t: Array) -> tuple[Array, Array]:
        """The ramp from rest to full motion, and the distance that it integrates to."""
        u = (t - self._style.rest_s) / _RAMP_S
        c = np.clip(u, 0, 1)
        return c**3 * (10 - 15 * c + 6 * c**2), self._style.speed * _RAMP_S * (
            c**4 * (2.5 - 3 * c + c**2) + np.maximum(u - 1, 0)
        )
