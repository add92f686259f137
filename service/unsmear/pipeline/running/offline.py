"""A one-stage pipeline that its caller steps along, with no thread, controller or socket."""

from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from unsmear.formats.frame import Frame
from unsmear.pipeline.running.chain import Chain
from unsmear.pipeline.running.frame_source import FrameSource


class OfflineRun:
    """`stage` and `schedule` are from `Plan.stage_spec` and `Plan.schedule_spec`."""

    def __init__(
        self,
        stage: Mapping[str, Any],
        schedule: Sequence[Mapping[str, Any]],
        outputs: Collection[str] = (),
    ) -> None:
        """Signals other than the `outputs` hold only until the next frame."""
        threads = stage["threads"] or 1
        self.chain = Chain(stage["nodes"], stage["rate"], stage["block"], outputs, threads)
        self.source = FrameSource(stage, self.chain, lambda position: None)
        self._changes = deque(enumerate(schedule))

    def frames_until(self, position: int) -> Iterator[Frame]:
        """The processed frames up to that sample, or to one that is the `end`."""
        source, chain = self.source, self.chain
        while self._changes and self._changes[0][1]["at"] < position:
            ticket, change = self._changes.popleft()
            chain.prepare(ticket, change["nodes"], change["fade"])
            source.mark_change(ticket, change["at"], (), None)
        source.mark_schedule((), position)
        while source.position < position:
            frame = source.next_frame(may_wait=False)
            assert frame, "nothing in an offline run waits"
            chain.apply_changes(frame.tickets)
            source.fill(frame)
            chain.run(frame)
            yield frame
            if frame.end:
                return
