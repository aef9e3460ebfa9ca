"""A simulated lidar, at the car's centre of gravity."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt

from runtime.vehicle.track.ros_map import Map

from .scene import SIGHT, Body

BEAMS, FIELD = 1081, math.radians(270)  # as a Hokuyo UST-10LX
RANGE_NOISE = 0.01  # m


class Scan(NamedTuple):
    ranges: np.ndarray
    angle_min: float
    angle_increment: float


def _to_body(body: Body, place: complex, beams: np.ndarray) -> np.ndarray:
    turn = cmath.exp(-1j * body.yaw)
    start = (place - complex(body.x, body.y)) * turn
    beams = beams * turn
    enter = np.zeros(len(beams))
    leave = np.full(len(beams), np.inf)
    for at, way, size in (
        (start.real, beams.real, body.length),
        (start.imag, beams.imag, body.width),
    ):
        with np.errstate(divide="ignore", invalid="ignore"):
            one = (-size / 2 - at) / way
            other = (size / 2 - at) / way
        enter = np.fmax(enter, np.fmin(one, other))
        leave = np.fmin(leave, np.fmax(one, other))
    return np.where(enter <= leave, enter, np.inf)


class Scanner:
    def __init__(self, grid: Map, seed: int = 0) -> None:
        self._grid = grid
        self._random = np.random.default_rng(seed)
        # Cells that a beam may safely advance from anywhere in each cell; 0 in a wall.
        away = distance_transform_edt(~np.pad(grid.walls, 1, constant_values=True))
        self._strides = np.where(away > 0, np.maximum(away - 1.2, 0.3), 0)
        self._beams = np.exp(1j * np.linspace(-FIELD / 2, FIELD / 2, BEAMS))

    def _to_walls(self, place: complex, beams: np.ndarray) -> np.ndarray:
        grid = self._grid
        strides = self._strides
        turn = cmath.exp(-1j * grid.origin[2])
        start = (place - complex(*grid.origin[:2])) * turn / grid.resolution + (1 + 1j)
        ranges = np.zeros(BEAMS)
        flying = np.arange(BEAMS)
        beams = beams * turn
        while len(flying):
            at = start + beams[flying] * ranges[flying]
            cells = at.imag.astype(int), at.real.astype(int)
            stride = strides.take(np.ravel_multi_index(cells, strides.shape, mode="clip"))
            ranges[flying] += stride
            flying = flying[(stride > 0) & (ranges[flying] <= SIGHT / grid.resolution)]
        return ranges * grid.resolution

    def scan(self, pose: Sequence[float], bodies: Sequence[Body]) -> Scan:
        place = complex(*pose[:2])
        beams = self._beams * cmath.exp(1j * pose[2])
        ranges = self._to_walls(place, beams)
        for body in bodies:
            if math.dist(body[:2], pose[:2]) < SIGHT + body.length + body.width:
                ranges = np.minimum(ranges, _to_body(body, place, beams))
        ranges[ranges > SIGHT] = np.inf
        ranges += RANGE_NOISE * self._random.normal(size=BEAMS)
        return Scan(ranges, -FIELD / 2, FIELD / (BEAMS - 1))
