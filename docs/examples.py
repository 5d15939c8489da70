"""Runs the commands of the manual's pages on tiny surveys. As a script, it redraws their pictures.

python docs/examples.py [PAGE ...]
"""

import contextlib
import io
import logging
import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import flowcore
from flowcore import Traces, cli
from flowcore.commands.demo_survey import MAP, LandSurvey

DOCS = Path(__file__).resolve().parent
BIN = Path(sys.executable).parent
PAGES = (
    *("first-survey", "regularise", "upsample", "dead-traces", "raw-records", "notebook"),
    *("plugins", "clusters", "flows", "python"),
)
QUIET = LandSurvey(samples=128, noise=0.02, statics=0, ground_roll=0)
"""Its `signal` is the truth of every example file."""
_PICTURE_SIZE, _PICTURE_COLOURS = (1200, 400), 64


def land() -> Traces:
    return replace(QUIET, length=330, width=180, max_offset=330).shots()


def raw_line() -> Traces:
    survey = replace(QUIET, noise=0.06, statics=0.004, ground_roll=2, max_offset=500)
    sources, receivers = _along(np.arange(-230, 231, 30)), _along(np.arange(-240, 241, 15))
    return _without(survey.recorded(sources, receivers), [9, 22])


def spread() -> Traces:
    shots = QUIET.recorded(_along(np.array([-15, 5, 25])), _along(np.arange(-240, 241, 10)))
    return _without(shots, [6, 13, 14, 15, 29, 37, 38, 44])


def marine() -> Traces:
    shot, channel = np.indices((4, 16)).reshape(2, -1)
    source, receiver = _along(50.0 * shot - 300), _along(50.0 * shot + 25 * channel - 200)
    numbers = {"FieldRecord": shot + 1, "TraceNumber": channel + 1}
    samples = QUIET.signal(source, receiver)
    return Traces.from_arrays(samples, QUIET.dt, source=source, receiver=receiver, headers=numbers)


FILES: dict[str, Callable[[], Traces]] = {
    "land.sgy": land,
    "raw.sgy": raw_line,
    "spread.sgy": spread,
    "marine.sgy": marine,
}


def _without(shots: Traces, channels: list[int]) -> Traces:
    dead = np.isin(shots.headers["TraceNumber"], channels)
    return replace(shots, samples=shots.samples * ~dead[:, None])


def _along(distances: np.ndarray) -> np.ndarray:
    return MAP.to_map(np.outer(distances, [1.0, 0])).round(2)


def blocks(page: str) -> list[tuple[str, str]]:
    text = (DOCS / f"{page}.md").read_text()
    return re.findall(r"^```(sh|yaml|python)\n(.*?)^```", text, re.M | re.S)


def run(page: str) -> str:
    """In the working folder. A YAML block starts with its file's name. Returns what was printed."""
    everything = "".join(code for _, code in blocks(page))
    for name, make in FILES.items():
        if re.search(rf"\b{name}", everything):
            flowcore.write(name, make())
    names: dict[str, Any] = {"__name__": __name__}
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        for language, code in blocks(page):
            if language == "python":
                exec(code, names)
            elif language == "yaml":
                Path(name := code.split()[1]).write_text(code)
                if everything.count(name) == 1:
                    _command(["flowcore", "run", name])
            else:
                for line in code.replace("\\\n", "").splitlines():
                    _command(shlex.split(line, comments=True))
    return printed.getvalue()


def _command(words: list[str]) -> None:
    if words[0] != "flowcore":
        path = {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(words, env=os.environ | path, stdout=subprocess.PIPE, check=True)
        print(done.stdout.decode())
        return
    alone = ["-j", "1"] * (words[1] in ("run", "fill", "demo", "compare"))
    if status := cli.app([*words[1:], *alone], standalone_mode=False):
        raise RuntimeError(f"`{shlex.join(words)}` ended with status {status}")


def redraw(page: str) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        print(run(page))
        for name in re.findall(r"\(images/(.*?)\)", (DOCS / f"{page}.md").read_text()):
            picture = Image.open(next(Path().rglob(name))).convert("RGB")
            picture.thumbnail(_PICTURE_SIZE)
            picture.quantize(_PICTURE_COLOURS).save(DOCS / "images" / name, optimize=True)


if __name__ == "__main__":
    logging.basicConfig()
    for each in sys.argv[1:] or PAGES:
        redraw(each)
