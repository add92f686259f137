"""What the commands of `unsmear ctl` share: their options, their client and their output."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from unsmear.cli.output import print_json

if TYPE_CHECKING:
    from unsmear.control.rpc.client import Client

Endpoint = Annotated[
    str | None,
    typer.Option(
        "--endpoint",
        "-e",
        help="The control socket [default: $UNSMEAR_ENDPOINT, or tcp://127.0.0.1:5570].",
    ),
]
Timeout = Annotated[
    float | None,
    typer.Option(
        min=0,
        max=86400,
        help="Seconds to wait for a reply [default: 10, or 600 for slow work].",
    ),
]
Node = Annotated[str, typer.Argument(help="The node's name.")]
At = Annotated[str | None, typer.Option(help="When: a sample, or a time such as '2 s'.")]
Fade = Annotated[
    str | None, typer.Option(help="The crossfade: samples, or a time [default: 10 ms].")
]
AlwaysJson = Annotated[bool, typer.Option("--json", help="Print the reply on one line.")]
Key = Annotated[str | None, typer.Option(help="This client's key file [default: $UNSMEAR_KEY].")]
IfRevision = Annotated[
    int | None, typer.Option(min=0, help="Refuse unless this is the latest revision.")
]


def client_of(
    context: typer.Context, endpoint: str | None, timeout: float | None, key: str | None
) -> "Client":
    """An option after the command wins over the same one before it."""
    from unsmear.control.rpc.client import Client

    own = {"endpoint": endpoint, "timeout": timeout, "key": key}
    given: dict[str, Any] = {
        name: value
        for options in (context.obj, own)
        for name, value in options.items()
        if value is not None
    }
    return Client(**given)


def print_reply(reply: Any, on_one_line: bool) -> None:
    print_json(reply, indent=None if on_one_line else 2)
