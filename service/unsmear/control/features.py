"""One line registers a feature of the controller."""

from unsmear.control.changes.designs import Designs
from unsmear.control.changes.history import History
from unsmear.control.changes.rollback import Rollback
from unsmear.control.changes.switches import Switches
from unsmear.control.controller import Feature
from unsmear.control.description import Description
from unsmear.control.hosts import Hosts
from unsmear.control.measuring import Measuring
from unsmear.control.persistence.journal import Journal
from unsmear.control.persistence.outputs import Outputs
from unsmear.control.persistence.pipeline_file import PipelineFile
from unsmear.control.persistence.presets import Presets
from unsmear.control.persistence.recorder import Recorder
from unsmear.control.readers import Readers
from unsmear.control.telemetry.captures import Captures
from unsmear.control.telemetry.publisher import Telemetry

FEATURES: list[type[Feature]] = [
    Captures,
    Designs,
    Readers,
    Description,
    History,
    Rollback,
    Switches,
    PipelineFile,
    Presets,
    Measuring,
    Hosts,
    Telemetry,
    Recorder,
    Outputs,
    Journal,  # last: see its docstring
]
