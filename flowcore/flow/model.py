"""A flow whose every stage has been validated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, Field, ValidationError

from flowcore.errors import InputError
from flowcore.flow.document import Document, Place
from flowcore.flow.plan import Plan, Stage
from flowcore.flow.scalars import FlowPath
from flowcore.parameters import Parameters
from flowcore.registry import registry

FLOW_VERSION = 1
Model = TypeVar("Model", bound=BaseModel)


class Settings(Parameters):
    """The keys at the top of a flow."""

    version: Literal[1] = 1
    """The version of the flow format."""
    vars: dict[str, Any] = Field(default_factory=dict)
    """Defaults for `${name}`; `NAME=VALUE` on the command line sets them."""
    seed: int = Field(0, ge=0)
    """Seeds every random choice."""
    scratch: FlowPath | None = None
    """Folder for finished windows; all ranks must see it. Default: `$FLOWCORE_SCRATCH`, or else
    the folder of the first output."""
    report: bool = True
    """Whether to write `<first output>.report.html`."""
    stages: list[Any] = Field(min_length=1)
    """What to do, in order."""


@dataclass(frozen=True)
class Flow:
    settings: Settings
    stages: list[tuple[str, Stage]]
    """Each with the file and line that it stands on."""
    path: Path | None = None

    def plan(self, plan: Plan | None = None) -> Plan:
        """Let each stage add itself. No file is opened."""
        plan = plan or Plan()
        for where, stage in self.stages:
            plan.where = f"{where}: {stage.name}"
            with plan.blaming(plan.where):
                stage.plan(plan)
        return plan

    def resolved(self) -> dict[str, Any]:
        """The flow with every variable and default filled in."""
        stages = [{stage.name: stage.model_dump(mode="json")} for _, stage in self.stages]
        return self.settings.model_dump(mode="json", exclude={"stages"}) | {"stages": stages}


def load_flow(path: Path, overrides: Mapping[str, object] | None = None) -> Flow:
    """Read and validate a whole flow."""
    document = Document(path, overrides or {})
    version = document.content.get("version", FLOW_VERSION)
    if isinstance(version, int) and version > FLOW_VERSION:
        raise InputError(
            f"{document.at(('version',))}: this flow has version {version}, and this flowcore "
            f"reads up to {FLOW_VERSION}. Upgrade flowcore."
        )
    return validate_flow(document.content | {"vars": document.variables}, document.at, path)


def validate_flow(content: dict[str, Any], at: Callable[[Place], str], path: Path | None) -> Flow:
    settings = _validated(Settings, content, (), at)
    stages = []
    for number, entry in enumerate(settings.stages):
        place: Place = ("stages", number)
        entry = {entry: None} if isinstance(entry, str) else entry
        if not isinstance(entry, dict) or len(entry) != 1:
            raise InputError(
                f"{at(place)}: a stage is one name, alone or with its parameters: `- ifft` or "
                "`- fft: {band: [2, 70]}`. Indent the parameters further than the name."
            )
        ((name, parameters),) = entry.items()
        with Plan.blaming(at(place)):
            stage = registry().find("stage", name)
        parameters = {} if parameters is None else parameters
        stages.append((at(place), _validated(stage, parameters, (*place, name), at)))
    return Flow(settings, stages, path)


def _validated(
    model: type[Model], given: object, place: Place, at: Callable[[Place], str]
) -> Model:
    try:
        return model.model_validate(given)
    except ValidationError as error:
        problems = error.errors(include_url=False)
    # A value that fits no member of a union fails once for each; the deepest says most.
    rivals = [each for each in problems if each["loc"][:1] == problems[0]["loc"][:1]]
    problem = max(rivals, key=lambda each: (len(each["loc"]), not each["type"].endswith("_type")))
    keys, value = [], given
    for key in problem["loc"]:
        if (isinstance(value, dict) and key in value) or (
            isinstance(value, list) and isinstance(key, int) and key < len(value)
        ):
            keys.append(key)
            value = value[key]  # type: ignore[index]
    message = problem["msg"].removeprefix("Value error, ").rstrip(".?") + "."
    line: Place = (*place, *keys)
    if problem["type"] == "missing" and isinstance(problem["loc"][-1], str):
        message = f"the key {problem['loc'][-1]!r} is missing. Add it."
    elif problem["type"] == "key":
        message, line = problem["msg"], (*line, problem["ctx"]["key"])
    elif problem["type"] == "model_type":
        message = f"got {_shown(problem['input'])}, but needs keys and values, like {{key: value}}."
    elif problem["type"] != "value_error":
        message = f"got {_shown(problem['input'])}. {message}"
    elif problem["msg"].endswith("?"):
        message = message[:-1] + "?"
    if place[-1:] == ("complete",) and isinstance(problem["input"], list):
        message += " To sweep it, write {values: [...]}."
    names = [str(key) for key in (*place[2:], *keys) if not isinstance(key, int)]
    raise InputError(": ".join([at(line), *names, message]))


def _shown(value: object) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
