"""The exported way from degrees to the spec's east and north: its constants, and its test."""

import math

import numpy as np

from kfbench.basics.values import Array
from kfbench.data import geodesy
from kfbench.data.series import Series
from kfbench.symbolic.language import Language

E7 = 10**7  # receivers count in this many parts of a degree
BEYOND = 0.05  # degrees from the origin to a point that the test adds, in case the track is short
# What the test allows: metres, and a share of the distance from the origin.
TOLERANCES = {False: (1e-6, 1e-12), True: (0.005, 1e-6)}


class Plane:
    def __init__(self, series: Series, single: bool) -> None:
        assert series.degrees is not None
        self.single = single
        self.fixes = series.degrees[~np.isnan(series.degrees).any(axis=1)]
        latitude, longitude = series.origin or geodesy.first_fix(*series.degrees.T)
        self.origin = float(latitude), math.remainder(longitude, 360)

    def points(self) -> Array:
        """Latitude and longitude in whole parts of `E7`, east, north, and the metres allowed."""
        extremes = self.fixes[[*self.fixes.argmin(axis=0), *self.fixes.argmax(axis=0)]]
        beyond = self.origin - np.copysign(BEYOND, self.origin)
        degrees = np.vstack([extremes, beyond])
        degrees[:, 1] = (degrees[:, 1] + 180) % 360 - 180
        whole = np.unique(np.rint(degrees * E7), axis=0)
        east, north = geodesy.east_and_north(whole[:, 0] / E7, whole[:, 1] / E7, self.origin)
        least, share = TOLERANCES[self.single]
        return np.column_stack([whole, east, north, least + share * np.hypot(east, north)])

    def parts(self, language: Language) -> dict[str, object]:
        """For the templates."""
        angle, e2 = math.radians(self.origin[0]), geodesy.ECCENTRICITY_SQUARED
        numbers = {
            "sin0": math.sin(angle),
            "cos0": math.cos(angle),
            "w0": math.sqrt(1 - e2 * math.sin(angle) ** 2),
            "e2": e2,
            "radius": geodesy.RADIUS,
            "radians": math.pi / 180,
        }
        exact: dict[str, object] = {}
        for name, degrees in zip(("latitude", "longitude"), self.origin, strict=True):
            whole = round(degrees * E7)
            exact |= {name: repr(degrees), f"{name}_e7": whole}
            numbers[f"{name}_rest"] = degrees - whole / E7
        return exact | {name: language.number(value) for name, value in numbers.items()}
