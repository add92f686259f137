"""`unsmear web`, and the options that it shares with `unsmear run --web`."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from unsmear.cli.ctl.options import Key
from unsmear.cli.output import tell
from unsmear.errors import InputError

if TYPE_CHECKING:
    from unsmear.pipeline.planning.options import Options
    from unsmear.web.address import Address

WebPort = Annotated[
    int | None,
    typer.Option(min=0, max=65535, help="The dashboard's port; 0 picks one [default: 8570]."),
]
WebHost = Annotated[
    str | None,
    typer.Option(
        help="The dashboard's address; off loopback it needs a token [default: 127.0.0.1]."
    ),
]
WebCert = Annotated[Path | None, typer.Option(help="Serve HTTPS with this PEM certificate.")]
WebKey = Annotated[
    Path | None, typer.Option(help="Its private key [default: in the certificate's file].")
]


def web(
    endpoint: Annotated[
        str | None,
        typer.Argument(
            help="The control socket [default: $UNSMEAR_ENDPOINT, or tcp://127.0.0.1:5570]."
        ),
    ] = None,
    web_port: WebPort = None,
    web_host: WebHost = None,
    web_cert: WebCert = None,
    web_key: WebKey = None,
    key: Key = None,
    telemetry: Annotated[
        str | None,
        typer.Option(help="The telemetry socket, if forwarded [default: as the service says]."),
    ] = None,
) -> None:
    """Serve the dashboard of a running pipeline, and follow it through restarts."""
    from unsmear.control.rpc.client import DEFAULT_ENDPOINT
    from unsmear.control.rpc.client_socket import ClientSocket

    endpoint = endpoint or os.environ.get("UNSMEAR_ENDPOINT") or DEFAULT_ENDPOINT
    key = key or os.environ.get("UNSMEAR_KEY") or None
    ClientSocket(endpoint, key).close()  # refuses a mistyped endpoint, or a file that is no key
    is_private = bool(key) or endpoint.startswith("ipc://")
    address = _listen(web_host, web_port, is_private, web_cert, web_key)
    from unsmear.web.server import serve

    tell("web", address.url)
    serve(address.listener, endpoint, address.token, key, telemetry, address.tls)
    os._exit(0)  # a thread may be waiting for a design


@contextmanager
def dashboard(
    options: "Options",
    host: str | None,
    port: int | None,
    certificate: Path | None,
    key: Path | None,
) -> Iterator[Callable[[str], None]]:
    """Takes the port at once. Gives a function that starts the dashboard on a control endpoint."""
    from unsmear.web.process import WebProcess

    assert options.control
    is_private = bool(options.keys) or options.control.endpoint[:4] == "ipc:"
    address = _listen(host, port, is_private, certificate, key)

    def start(endpoint: str) -> None:
        tell("web", address.url)
        process.start(endpoint)

    with closing(WebProcess(address, options.keys)) as process:
        yield start


def _listen(
    host: str | None, port: int | None, is_private: bool, certificate: Path | None, key: Path | None
) -> "Address":
    from unsmear.web.address import Address

    if key and not certificate:
        raise InputError("--web-key: needs --web-cert; add that, or leave it out")
    tls = (str(certificate), str(key) if key else None) if certificate else None
    address = Address(host, port, is_private, tls)
    if address.warning:
        tell("warning", address.warning)
    return address
