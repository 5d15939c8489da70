"""The manual is true: its examples run, its reference is current, and its links lead somewhere."""

import re
import runpy
import shlex

import pytest

import flowcore
from flowcore import diagnostics, hooks, numerics, testing, toolkit
from making import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


@pytest.mark.parametrize("page", ["first-survey", "flows", "python", "plugins"])
def test_the_examples_run(page, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(
        r"^```(sh|yaml|python)\n(.*?)^```", (DOCS / f"{page}.md").read_text(), re.M | re.S
    )
    assert blocks
    names, unused = {"__name__": __name__}, set()
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            unused.add(name := code.split()[1])
            (tmp_path / name).write_text(code)
        for line in code.splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            status, out, err = command(
                *arguments, *["-j", 1] * (arguments[0] in ("run", "fill", "demo"))
            )
            assert (program, status) == ("flowcore", 0), err
            unused -= set(arguments)
            if arguments[0] == "demo":
                before, after = map(float, re.findall(r"(?:Before|After): +(\S+) dB", out))
                assert after > max(20, before + 10)
                assert (tmp_path / "demo/before_after.png").read_bytes().startswith(b"\x89PNG")
    for name in unused:
        assert flowcore.run(name, jobs=1)["traces"]["made"] > 0


@pytest.mark.parametrize(
    ("page", "example"), [("plugins", "GatherStage"), ("plugins", "Format"), ("python", "compare")]
)
def test_an_example_is_short(page, example):
    blocks = re.findall(r"^```python\n(.*?)^```", (DOCS / f"{page}.md").read_text(), re.M | re.S)
    assert len(next(code for code in blocks if f"flowcore.{example}" in code).splitlines()) < 30


def test_the_reference_is_current():
    generated = runpy.run_path(DOCS / "generate_reference.py")["reference"]()
    assert (DOCS / "reference.md").read_text(encoding="utf-8") == generated, "run `make docs`"


def test_every_hook_and_public_name_is_documented():
    text = (DOCS / "python.md").read_text() + (DOCS / "plugins.md").read_text()
    names = [name for name in vars(hooks) if name.startswith("flowcore_")]
    names += [
        name
        for module in (flowcore, numerics, diagnostics, testing, toolkit)
        for name in module.__all__
    ]
    assert [name for name in names if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
