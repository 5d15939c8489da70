"""Runs the tests in an environment of their own, with other versions than those of .venv.

    python .ci/other_versions.py minimum|newest [pytest's arguments]

`minimum` has the oldest Python and the oldest release of each dependency that pyproject.toml
allows. `newest` has the newest Python on this machine for which the dependencies have wheels.
Where there is no such newer Python, it says so and exits with 0.
"""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = "test", "mpich"
INSTALL_SECONDS = 1200
Version = tuple[int, ...]


def pythons() -> dict[Version, Path]:
    """The released CPythons on PATH, and those that pyenv and uv keep, by major and minor."""
    folders = [Path(each) for each in os.get_exec_path()]
    folders += Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv")).glob("versions/3.*/bin")
    folders += Path.home().glob(".local/share/uv/python/cpython-*/bin")
    usable = "import ensurepip, ssl, sys; sys.exit(sys.version_info.releaselevel != 'final')"
    found = {sys.version_info[:2]: Path(sys.executable)}
    for path in (path for folder in folders for path in folder.glob("python3.*")):
        if match := re.fullmatch(r"python3\.(\d+)", path.name):
            version = 3, int(match[1])
            wanted = version >= oldest_python() and version not in found
            if wanted and not subprocess.run([path, "-c", usable], capture_output=True).returncode:
                found[version] = path
    return found


def oldest_python() -> Version:
    return tuple(map(int, PROJECT["requires-python"].removeprefix(">=").split(".")))


def minimums() -> list[str]:
    extras = [each for name in EXTRAS for each in PROJECT["optional-dependencies"][name]]
    bounds = (re.match(r"([\w-]+)>=([\d.]+)", each) for each in PROJECT["dependencies"] + extras)
    return sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound})


def install(python: Path, folder: Path, pins: list[str]) -> str:
    """Gives what went wrong, or nothing."""
    pip = [folder / "bin/python", "-m", "pip", "install", "--quiet", "--only-binary", ":all:"]
    for command in (
        [python, "-m", "venv", "--clear", folder],
        [*pip, "--editable", f"{ROOT}[{','.join(EXTRAS)}]", *pins],
    ):
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=INSTALL_SECONDS)
        except subprocess.TimeoutExpired:
            return f"installing took more than {INSTALL_SECONDS} s"
        if done.returncode:
            return (done.stdout + done.stderr).strip()[-2000:]
    return ""


def main(leg: str, *arguments: str) -> int:
    found, folder = pythons(), ROOT / ".venv" / leg
    if leg == "minimum":
        versions, pins = [min(found)], minimums()
    else:
        versions, pins = sorted((v for v in found if v > sys.version_info[:2]), reverse=True), []
    for version in versions:
        name = f"Python {'.'.join(map(str, version))}"
        if fault := install(found[version], folder, pins):
            print(f"{name} could not be set up:\n{fault}")
            if leg == "minimum":
                return 1
            continue
        print(f"Testing on {name}", *pins, flush=True)
        # Kernels for other versions would otherwise pile up beside the source.
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        pytest = [folder / "bin/python", "-m", "pytest", *arguments]
        return subprocess.run(pytest, cwd=ROOT, env=environment).returncode
    why = "their packages cannot be had" if versions else "this machine has no newer Python"
    print(f"Skipped the {leg} versions: {why}.")
    return 0


if __name__ == "__main__":
    if sys.argv[1:2] not in (["minimum"], ["newest"]):
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
