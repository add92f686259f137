"""The keys of a pipeline other than its nodes and schedule."""

from pathlib import Path
from typing import Any, Literal

from pydantic import ValidationInfo, field_validator, model_validator

from unsmear.errors import InputError, Problem, problems_of
from unsmear.formats.keys import read_service_key
from unsmear.nodes.core.settings import Settings, fixed
from unsmear.nodes.core.values import Folder, OutputFile, context_of
from unsmear.pipeline.planning.endpoints import check_bind, is_loopback, read_endpoint

VERSION = 1
PLOT_SUFFIXES = (".png", ".svg", ".pdf")


class Control(Settings):
    endpoint: str = fixed(..., "where the control socket listens, such as tcp://127.0.0.1:5570")
    telemetry: str | None = fixed(None, "where the PUB socket listens; left out: beside `endpoint`")
    folders: list[Folder] = fixed(
        [], "where clients may use files; left out: beside this file, or on a network nowhere"
    )
    insecure: bool = fixed(False, "allow these two sockets on a network without keys")

    @field_validator("endpoint", "telemetry")
    @classmethod
    def _bindable(cls, endpoint: str | None) -> str | None:
        return None if endpoint is None else read_endpoint(endpoint)

    @model_validator(mode="before")
    @classmethod
    def _usual_folders(cls, values: Any, info: ValidationInfo) -> Any:
        if not isinstance(values, dict) or values.get("folders") is not None:
            return values
        is_local = is_loopback(str(values.get("endpoint")))
        return {**values, "folders": [context_of(info).folder] if is_local else []}


class StageOptions(Settings):
    address: str = fixed(..., "where `unsmear stage` listens, such as tcp://10.0.0.2:5580")


class Options(Settings):
    version: int = fixed(VERSION, "the version of the pipeline format")
    rate: float | None = fixed(None, "samples a second, if the source does not know", gt=0, le=1e15)
    block: int = fixed(256, "samples processed at a time", ge=1, le=2**20)
    precision: Literal["single", "double"] = fixed("single", "32-bit or 64-bit samples")
    placement: Literal["process", "inline"] = fixed(
        "process", "process: stages joined by ZeroMQ; inline: one process, no sockets"
    )
    threads: int | None = fixed(
        None,
        "the most that a filter shares its channels among; left out: the cores for each stage",
        ge=1,
        le=64,
    )
    realtime: bool = fixed(False, "pace file and synthetic sources at the rate")
    tail: bool = fixed(
        False, "let filters ring out after the sources end; left out: only if a node looks ahead"
    )
    control: Control | None = fixed(None, "the control socket; left out, there is none")
    keys: Folder | None = fixed(None, "the folder that `unsmear keys` wrote")
    insecure: bool = fixed(False, "allow sockets on a network without keys")
    stages: dict[str, StageOptions] = fixed({}, "by name, the stages that run on other hosts")
    state_dir: Folder | None = fixed(None, "a folder in which changes outlive the service")
    record: Folder | None = fixed(None, "a folder that keeps the run, for `unsmear replay`")
    plot: OutputFile | None = fixed(None, "a PNG, SVG or PDF of the run, drawn at its end")

    @field_validator("version")
    @classmethod
    def _known(cls, version: int) -> int:
        if version != VERSION:
            raise ValueError(f"this unsmear reads version {VERSION}, not {version}; upgrade it")
        return version

    @field_validator("plot")
    @classmethod
    def _drawable(cls, path: Path | None) -> Path | None:
        if path is not None and path.suffix.lower() not in PLOT_SUFFIXES:
            raise ValueError(f"cannot draw {path.name}; end it in {', '.join(PLOT_SUFFIXES)}")
        return path

    def security_problems(self) -> list[Problem]:
        """Each socket that would be open to a network, and keys that cannot be read."""
        binds: dict[tuple[str, ...], tuple[str | None, bool]] = {
            ("stages", name, "address"): (stage.address, self.insecure)
            for name, stage in self.stages.items()
        }
        if control := self.control:
            binds["control", "endpoint"] = control.endpoint, self.insecure or control.insecure
            binds["control", "telemetry"] = control.telemetry, self.insecure or control.insecure
        problems = []
        for where, (endpoint, insecure) in binds.items():
            try:
                if endpoint:
                    check_bind(endpoint, self.keys, insecure, "")
            except InputError as error:
                problems += [Problem(where, problem.message) for problem in problems_of(error)]
        try:
            if self.keys and binds:
                read_service_key(self.keys)
        except InputError as error:
            problems.append(Problem(("keys",), str(error)))
        return problems
