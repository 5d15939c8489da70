"""Builds tiny files and flows, and runs them. It shares no format code with the product."""

import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import segyio

import flowcore

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
FLOWCORE = [sys.executable, "-m", "flowcore"]
_BYTES = sorted(segyio.tracefield.keys.values())
_TYPES = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8", 10: "u4", 11: "u2", 16: "u1"}


def to_ibm(values):
    values = np.asarray(values, float)
    exponent = np.floor(np.log2(np.maximum(abs(values), 1e-70)) / 4) + 1
    fraction = np.minimum(np.rint(abs(values) / 16**exponent * 2**24), 2**24 - 1)
    words = (values < 0) * 2**31 + (exponent + 64) * 2**24 + fraction
    return np.where(values == 0, 0, words).astype(np.uint32)


def _place(name):
    byte = int(getattr(segyio.su, name))
    return byte, [*_BYTES, 241][_BYTES.index(byte) + 1] - byte


def trace_bytes(samples, headers=None, order=">", code=5, extension=b""):
    """Headers are given by SU name, or by (byte, NumPy type)."""
    count, length = samples.shape
    raw = np.zeros((count, 240), np.uint8)
    for name, values in ({"ns": length, "dt": 4000} | (headers or {})).items():
        if isinstance(name, str):
            byte, size = _place(name)
            kind = f"i{size}"
            values = np.rint(values).astype(np.int64)
        else:
            byte, kind = name
        column = np.broadcast_to(values, count).astype(order + kind).reshape(-1, 1).view(np.uint8)
        raw[:, byte - 1 : byte - 1 + column.shape[1]] = column
    if code == 7:
        wide = samples.astype(order + "i4")[..., None].view(np.uint8)
        body = (wide[..., 1:] if order == ">" else wide[..., :3]).reshape(count, -1)
    else:
        words = to_ibm(samples) if code == 1 else samples
        body = words.astype(order + _TYPES.get(code, "u4")).view(np.uint8)
    extra = np.tile(np.frombuffer(extension, np.uint8), (count, 1))
    return np.hstack([raw, extra, body]).tobytes()


def segy(path, samples, headers=None, order=">", code=5, binary=None, text=b"", pages=b"", **more):
    """`binary` maps (byte, struct code) to a value."""
    head = bytearray(text.ljust(3600, b"\0"))
    words = {(3217, "h"): 4000, (3221, "H"): samples.shape[1], (3225, "h"): code} | (binary or {})
    for (byte, kind), value in words.items():
        struct.pack_into(order + kind, head, byte - 1, value)
    Path(path).write_bytes(head + pages + trace_bytes(samples, headers, order, code, **more))
    return path


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def ricker(times, hertz=25):
    phase = (np.pi * hertz * times) ** 2
    return ((1 - 2 * phase) * np.exp(-phase)).astype(np.float32)


def spread(rotation=0.0, origin=(500_000.0, 4_000_000.0), side=320):
    """Source and receiver positions of a small orthogonal survey, with shot and channel numbers."""

    def on_map(x, y):
        z = (x.ravel() + 1j * y.ravel()) * np.exp(1j * np.radians(rotation))
        return np.stack([z.real, z.imag], axis=1).round(2) + origin

    along, across = np.meshgrid(np.arange(20, side, 40.0), np.arange(0, side + 1, 160.0))
    sources, receivers = on_map(across, along), on_map(along, across)
    shot, channel = np.indices((len(sources), len(receivers))).reshape(2, -1)
    return sources[shot], receivers[channel], shot + 1, channel + 1


def geometry(source, receiver, shot=0, channel=0, scalar=-100):
    factor = np.where(np.asarray(scalar) < 0, -np.asarray(scalar, float), 1 / np.maximum(scalar, 1))
    coordinates = dict(
        zip(("sx", "sy", "gx", "gy"), np.hstack([source, receiver]).T * factor, strict=True)
    )
    offset = np.hypot(*(receiver - source).T)
    return coordinates | {"scalco": scalar, "offset": offset, "fldr": shot, "tracf": channel}


def reflection(source, receiver, samples=100, velocity=2000.0):
    """One flat reflector at 0.2 s."""
    arrival = np.hypot(0.2, np.hypot(*(receiver - source).T) / velocity)
    return ricker(0.004 * np.arange(samples) - arrival[:, None])


def flow(folder, *stages, **top):
    path = Path(folder) / "flow.yaml"
    path.write_text(json.dumps({"report": False, **top, "stages": stages}, default=str, indent=1))
    return path


def run(folder, *stages, jobs=1, **top):
    return flowcore.run(flow(folder, *stages, **top), jobs=jobs)


def process(path, *stages, out="out.sgy", **read):
    """Read a file, apply the stages, and return what was written."""
    run(path.parent, {"read": {"path": path, **read}}, *stages, {"write": {"path": out}})
    return np.load(path.parent / out) if out.endswith(".npy") else Written(path.parent / out)


class Written:
    """A SEG-Y file as segyio sees it. Index it by a header's SU name."""

    def __init__(self, path):
        with segyio.open(path, ignore_geometry=True) as file:
            self.samples, self.times = file.trace.raw[:], file.samples / 1e3
            self.text, self.binary = bytes(file.text[0]).decode("latin-1"), dict(file.bin)
        records = np.fromfile(path, np.uint8, offset=3600).reshape(len(self.samples), -1)
        self._headers = records[:, :240].copy()
        scalar = self["scalco"].astype(float)[:, None]
        scale = np.where(scalar < 0, 1 / np.maximum(-scalar, 1), np.maximum(scalar, 1))
        self.source, self.receiver, self.midpoint = (
            np.stack([self[x], self[y]], axis=1) * scale
            for x, y in (("sx", "sy"), ("gx", "gy"), ("cdpx", "cdpy"))
        )

    def __getitem__(self, name):
        byte, size = _place(name)
        return self._headers[:, byte - 1 : byte - 1 + size].view(f">i{size}")[:, 0].astype(int)


def advertise(folder, name="probes", module="probes", version="1.0"):
    """Make a module in `folder` or in the tests an installed plugin. Returns the environment."""
    information = Path(folder) / f"{name}-0.dist-info"
    information.mkdir(parents=True, exist_ok=True)
    (information / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"
    )
    (information / "entry_points.txt").write_text(f"[flowcore]\n{name} = {module}\n")
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT / "tests")])}


def cli(*arguments, launcher=(), **options):
    command = [*launcher, *FLOWCORE, *arguments]
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=280, **options
    )
