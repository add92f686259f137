"""Loading, building and running a pipeline from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from unsmear.control.persistence.journal import preview
from unsmear.control.persistence.recorder import check_recordable
from unsmear.control.run import Run
from unsmear.errors import UnsmearError
from unsmear.pipeline.planning.document import Document
from unsmear.pipeline.planning.plan import Plan
from unsmear.pipeline.planning.planner import make_plan


class Pipeline:
    """A checked pipeline. Keywords are the YAML keys; any mistake raises `InputError`.

    >>> nodes = [{"type": "signal", "duration": "1 s"}, {"type": "null_sink"}]
    >>> Pipeline(rate=8000, nodes=nodes).run()["position"]
    8000
    """

    def __init__(self, **pipeline: Any) -> None:
        self._use(make_plan(Document(pipeline)))

    @classmethod
    def load(cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Self:
        """Read a YAML file. `overrides` are like `--set`: `{"eq.step": 0.1, "block": 64}`."""
        document = Document.load(Path(path))
        document.override(overrides or {})
        pipeline = cls.__new__(cls)
        pipeline._use(make_plan(document))
        return pipeline

    @classmethod
    def replay(
        cls,
        folder: str | os.PathLike[str],
        overrides: Mapping[str, Any] | None = None,
        output: str | os.PathLike[str] | None = None,
    ) -> Self:
        """The run that `record` kept in `folder`. Files go to `output`, or to `folder/replay`."""
        from unsmear.control.persistence.replay import replay_plan

        pipeline = cls.__new__(cls)
        pipeline._use(replay_plan(Path(folder), overrides or {}, Path(output) if output else None))
        return pipeline

    @property
    def notices(self) -> list[str]:
        """What was done on your behalf while loading, such as converting a filter's rate."""
        return [*self._plan.notices, *self._restoring]

    def start(self) -> Run:
        """Start in the background, and return once samples flow."""
        run = self._launch()
        try:
            run._call("until_running")
        except KeyboardInterrupt:
            run._send("abort")
            raise
        except UnsmearError:
            run.wait()  # raises once all is cleaned up, unless the run was merely short
        return run

    def run(self) -> dict[str, Any]:
        """Run to the end, and return the final status with each node's summary."""
        with self.start() as run:
            return run.wait()

    def _use(self, plan: Plan) -> None:
        check_recordable(plan)
        self._plan, self._restoring = plan, preview(plan)

    def _launch(self) -> Run:
        return Run(self._plan, self._draw if self._plan.options.plot else None)

    def _draw(self, result: dict[str, Any]) -> None:
        from unsmear.analysis.run_plot import draw_run

        draw_run(self._plan, result)
