"""Sources and their fields, worked out in real space and apart from the product's Fourier kernels.

Lengths are in metres. A flake is a polygon: its field is that of a current round its rim if the
moment is out of plane, and that of line charges on its rim if the moment is in the plane.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import xarray
from matplotlib.path import Path
from scipy.ndimage import binary_erosion, distance_transform_edt
from scipy.signal import fftconvolve
from scipy.special import ndtr

BOHR_PER_NM2 = 9.27401e-6
MOMENT = 15 * BOHR_PER_NM2
CURRENT = 500e-6
MU0_OVER_4PI = 1e-7
FAR = 1e-3


def unit(theta, phi):
    theta, phi = np.radians([theta, phi])
    return np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


@dataclass(frozen=True)
class Scan:
    """A region about the origin, turned anticlockwise by `angle`."""

    shape: tuple = (128, 128)
    pixel: tuple = (50e-9, 50e-9)
    standoff: float = 80e-9
    theta: float = 54.7
    phi: float = 30.0
    angle: float = 0.0

    @property
    def geometry(self):
        return {"standoff": self.standoff, "theta": self.theta, "phi": self.phi}

    @property
    def axes(self):
        return [
            (np.arange(n) - (n - 1) / 2) * d for n, d in zip(self.shape, self.pixel, strict=True)
        ]

    def places(self, fine=1):
        """x + iy of the pixels, each split into `fine` × `fine`."""
        split = replace(
            self, shape=np.multiply(self.shape, fine), pixel=np.divide(self.pixel, fine)
        )
        y, x = split.axes
        return (x + 1j * y[:, None]) * np.exp(1j * np.radians(self.angle))

    def averaged(self, function, fine=6):
        rows, columns = self.shape
        return function(self.places(fine)).reshape(rows, fine, columns, fine).mean((1, 3))


@dataclass
class Source:
    scan: Scan
    vector: np.ndarray
    """(3, y, x) in tesla."""
    truth: np.ndarray
    """The moment per area, or Jx + iJy."""
    kind: str = "magnetization"
    options: dict = field(default_factory=dict)

    @property
    def field(self):
        return np.tensordot(unit(self.scan.theta, self.scan.phi), self.vector, 1)

    def image(self, noise=10e-6, seed=0, invalid=0.05, offset=50e-6):
        random, clean = np.random.default_rng(seed), self.field
        noise = np.broadcast_to(noise, clean.shape)
        valid = random.random(clean.shape) >= invalid
        wrong = random.uniform(-500e-6, 500e-6, clean.shape)
        values = np.where(valid, clean + random.normal(0, noise), wrong) + offset
        y, x = (axis * 1e6 for axis in self.scan.axes)
        return xarray.Dataset(
            {
                "field": (("y", "x"), values, {"units": "T"}),
                "field_error": (("y", "x"), noise.copy(), {"units": "T"}),
                "valid": (("y", "x"), valid),
            },
            {"y": ("y", y, {"units": "µm"}), "x": ("x", x, {"units": "µm"})},
            {"angle": self.scan.angle} if self.scan.angle else {},
        )

    def found(self, result):
        """The reconstruction, to compare with `truth`. A moment loses its mean where empty."""
        if self.kind == "current":
            return result.current_x.values + 1j * result.current_y.values
        values = result.magnetization.values
        return values - values[np.abs(self.truth) < 1e-3 * MOMENT].mean()

    def error(self, result):
        return np.linalg.norm(self.found(result) - self.truth) / np.linalg.norm(self.truth)

    def plateaus(self, result):
        """For each level of the source, its mean relative error and the stated uncertainty."""
        found, size = self.found(result), np.abs(self.truth)
        if self.kind == "current":
            stated = np.hypot(result.current_x_error, result.current_y_error).values
            levels = [size]
        else:
            stated, levels = result.magnetization_error.values, [self.truth, -self.truth]
        regions = (binary_erosion(level > 0.97 * size.max(), iterations=2) for level in levels)
        return [
            ((found[at] / self.truth[at]).real.mean() - 1, (stated[at] / size[at]).mean())
            for at in regions
            if at.sum() > 20
        ]

    def total_current(self, result, beside=500e-9):
        """Across the strip and `beside` it, as a share of the truth."""
        near = distance_transform_edt(self.truth == 0, self.scan.pixel) <= beside
        totals = []
        for part, axis in ((np.real, 0), (np.imag, 1)):
            step = self.scan.pixel[axis] / CURRENT
            true, found = (
                part(j * near).sum(axis) * step for j in (self.truth, self.found(result))
            )
            totals += list((found / np.where(true, true, 1))[np.abs(np.abs(true) - 1) < 0.02])
        return np.mean(totals)


def _segment(scan, start, stop):
    """Its direction, the way from it to each pixel at right angles, and where its ends lie."""
    along = (stop - start) / abs(stop - start)
    offset = scan.places() - start
    ahead = (offset / along).real
    aside = offset - ahead * along
    normal = np.array([aside.real, aside.imag, np.full(aside.shape, scan.standoff)])
    return np.array([along.real, along.imag, 0]), normal, ahead, ahead - abs(stop - start)


def wire(scan, corners, current):
    """Biot and Savart's law for straight segments."""
    total = 0
    for start, stop in pairwise(corners):
        along, normal, first, last = _segment(scan, start, stop)
        square = (normal**2).sum(0)
        cosines = first / np.sqrt(first**2 + square) - last / np.sqrt(last**2 + square)
        total = total + np.cross(along, normal, axisb=0, axisc=0) * cosines / square
    return MU0_OVER_4PI * current * total


def charged_rim(scan, corners, moment):
    """Coulomb's law for the rim of an anticlockwise polygon with the moment mx + i my."""
    total = 0
    for start, stop in pairwise(corners):
        along, normal, first, last = _segment(scan, start, stop)
        charge = moment.real * along[1] - moment.imag * along[0]
        square = (normal**2).sum(0)
        near, far = np.sqrt(first**2 + square), np.sqrt(last**2 + square)
        across = normal * (first / near - last / far) / square
        total = total + charge * (across + along[:, None, None] * (1 / far - 1 / near))
    return MU0_OVER_4PI * total


def inside(corners, places):
    points = np.column_stack([places.real.ravel(), places.imag.ravel()])
    outline = Path(np.column_stack([np.real(corners), np.imag(corners)]))
    return outline.contains_points(points).reshape(places.shape)


def polygons(scan, domains, direction=None):
    """`domains` are (anticlockwise corners, moment). `direction` is (theta, phi)."""
    x, y, z = unit(*direction or (0, 0))
    vector = truth = 0
    for corners, moment in domains:
        rim = [*corners, corners[0]]
        vector += wire(scan, rim, moment * z) + charged_rim(scan, rim, moment * complex(x, y))
        truth += moment * scan.averaged(lambda places, rim=rim: inside(rim, places))
    return Source(scan, vector, truth, options={"direction": direction} if direction else {})


def two_domains(centre=0.13e-6 - 0.21e-6j, turn=20.0, size=2e-6 + 1.5e-6j):
    """A rectangle with a wall off its middle."""

    def part(left, right):
        corners = [(left, -0.5), (right, -0.5), (right, 0.5), (left, 0.5)]
        corners = np.array([complex(x * size.real, y * size.imag) for x, y in corners])
        return centre + corners * np.exp(1j * np.radians(turn))

    return [(part(-0.5, 0.1), MOMENT), (part(0.1, 0.5), -MOMENT)]


def flake(scan, direction=None, **placing):
    return polygons(scan, two_domains(**placing), direction)


def bar(scan, turn=0.0):
    """3 × 1 µm and magnetised along its length, so that only its ends have a field."""
    corners = np.array([-3 - 1j, 3 - 1j, 3 + 1j, -3 + 1j]) * 0.5e-6 * np.exp(1j * np.radians(turn))
    return polygons(scan, [(corners, MOMENT)], (90, turn))


def strip(scan, bend=0.3e-6 + 0.2e-6j, headings=(10.0, 55.0), width=400e-9):
    """A strip that comes from far away, turns at `bend`, and leaves."""
    before, after = np.exp(1j * np.radians(headings))
    mitre = 1j * (before + after) / (1 + (after / before).real)

    def line(share):
        corner = bend + share * width * mitre
        return [corner - FAR * before, corner, corner + FAR * after]

    def density(places):
        left, right = line(0.5), line(-0.5)
        legs = (
            inside([*left[i : i + 2], *right[i : i + 2][::-1], left[i]], places) for i in (0, 1)
        )
        return (next(legs) * before + next(legs) * after) * CURRENT / width

    count = int(np.ceil(4 * width / scan.standoff))
    shares = (np.arange(count) + 0.5) / count - 0.5
    vector = sum(wire(scan, line(share), CURRENT / count) for share in shares)
    return Source(scan, vector, scan.averaged(density), "current")


def dipoles(scan, moment, fine=3):
    """The sum of point dipoles along +z, for a smooth `moment(places)` within an unturned scan."""
    cell = np.divide(scan.pixel, fine)
    y, x = ((np.arange(1 - n * fine, n * fine) * d) for n, d in zip(scan.shape, cell, strict=True))
    way = np.array(np.broadcast_arrays(x, y[:, None], scan.standoff))
    distance = np.linalg.norm(way, axis=0)
    kernel = 3 * way * scan.standoff / distance**5
    kernel[2] -= distance**-3
    moments = moment(scan.places(fine)) * cell.prod() * MU0_OVER_4PI
    middle = slice(fine // 2, None, fine)
    vector = np.array([fftconvolve(part, moments, "valid")[middle, middle] for part in kernel])
    return Source(scan, vector, scan.averaged(moment))


def smooth_flake(scan, blur=150e-9, centre=0.13e-6 - 0.21e-6j, turn=20.0, size=2e-6 + 1.5e-6j):
    """The flake of two domains under a Gaussian blur."""

    def moment(places):
        own = (places - centre) * np.exp(-1j * np.radians(turn)) / blur
        left, wall, right = (ndtr(own.real - s * size.real / blur) for s in (-0.5, 0.1, 0.5))
        bottom, top = (ndtr(own.imag - s * size.imag / blur) for s in (-0.5, 0.5))
        return MOMENT * (left - 2 * wall + right) * (bottom - top)

    return dipoles(scan, moment)


CASES = {
    "flake": flake,
    "cut flake": lambda scan: flake(scan, centre=2.7e-6 + 0.4e-6j),
    "strip": strip,
    "in-plane flake": lambda scan: flake(scan, direction=(90, 45)),
    "smooth source": smooth_flake,
}


def random_case(name, seed):
    """A scene of the same kind as `CASES[name]`, with another shape, place and NV axis."""
    random = np.random.default_rng([seed, list(CASES).index(name)])
    scan = Scan(theta=random.uniform(20, 70), phi=random.uniform(0, 360))
    turn, centre = random.uniform(0, 360), complex(*random.uniform(-0.6e-6, 0.6e-6, 2))
    if name == "strip":
        headings = turn, turn + random.uniform(-90, 90)
        return strip(scan, centre, headings, random.uniform(350e-9, 600e-9))
    if name == "smooth source":
        size = complex(*random.uniform(1.5e-6, 2.5e-6, 2))
        return smooth_flake(scan, random.uniform(100e-9, 250e-9), centre, turn, size)
    if name == "cut flake":
        centre += 2.7e-6 * 1j ** random.integers(4)
    angles = np.radians(turn + 45 * np.arange(8) + random.uniform(-15, 15, 8))
    corners = centre + random.uniform(0.7e-6, 1.4e-6, 8) * np.exp(1j * angles)
    domains = [([centre, *corners[:6]], MOMENT), ([centre, *corners[5:], corners[0]], -MOMENT)]
    return polygons(scan, domains, (90, random.uniform(0, 360)) if "in-plane" in name else None)


def edge_scan(azimuth, seed, noise=10e-6, moment=MOMENT, rows=1, skew=0.0, **geometry):
    """101 points, 20 nm apart, off a film whose edge faces `azimuth` + `skew`."""
    scan = Scan((rows, 101), (20e-9, 20e-9), angle=azimuth, **geometry)
    corners = 37e-9 + FAR * np.array([-1j, 1j, -1 + 1j, -1 - 1j])
    film = polygons(scan, [(corners * np.exp(1j * np.radians(azimuth + skew)), moment)])
    return film.image(noise, seed)


def wall(cos_psi, width=30e-9, azimuth=0.0, moment=MOMENT, **geometry):
    """A row of 101 points across a wall, as the sum of 1 nm wide lines of dipoles."""
    scan = Scan((1, 101), (20e-9, 20e-9), angle=azimuth, **geometry)
    reach = 20 * width
    lines = np.arange(-reach + 0.5e-9, reach, 1e-9)
    moments = moment * (cos_psi / np.cosh(lines / width) - 1j * np.tanh(lines / width))
    s, z = scan.axes[1][:, None] - 13e-9 - lines, scan.standoff
    way, square = s + 1j * z, s**2 + z**2
    inner = (2 * (moments.real * s + moments.imag * z) * way / square - moments) / square
    across = 2 * MU0_OVER_4PI * 1e-9 * inner.sum(1)[None]
    heading = np.exp(1j * np.radians(azimuth))
    vector = np.array([across.real * heading.real, across.real * heading.imag, across.imag])
    for side in (-1, 1):
        corners = 13e-9 + side * (reach + FAR * np.array([-1j, 1 - 1j, 1 + 1j, 1j]))
        vector += polygons(scan, [(corners * heading, -side * moment)]).vector
    return Source(scan, vector, None)
