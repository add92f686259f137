"""Other hosts for a test: stages on loopback ports, and network namespaces."""

import os
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from running import COMMAND
from unsmear.pipeline.planning.document import Document
from unsmear.runtime.addresses import free_endpoints
from unsmear.runtime.hosts.local_settings import OwnFile
from unsmear.runtime.hosts.stage_host import StageHost


def addresses(*names):
    """The `stages` key, with a free loopback port for each name."""
    return {name: {"address": endpoint} for name, endpoint in free_endpoints(names).items()}


@contextmanager
def hosted(path, name):
    """What `unsmear stage` runs, on a thread. `news` holds what it would print."""
    file, news = OwnFile(Document.load(path), name), []
    host = StageHost(file, file.options.stages[name].address, news.append)
    host.news = news
    host.thread.start()
    try:
        yield host
    finally:
        host.close()


@contextmanager
def started(log, *arguments, namespace=None):
    """An `unsmear` command in the background."""
    within = ["ip", "netns", "exec", namespace] if namespace else []
    with log.open("a") as output:
        words = [*within, *COMMAND, *map(str, arguments)]
        process = subprocess.Popen(words, stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def ip(words):
    subprocess.run(["ip", *words.split()], check=True, capture_output=True)


@contextmanager
def two_namespaces():
    """Their names. They are 10.77.0.1 and 10.77.0.2, each on an interface called `wire`."""
    names = [f"unsmear-{os.getpid()}-{side}" for side in ("near", "far")]
    with ExitStack() as stack:
        try:
            for name in names:
                ip(f"netns add {name}")
                stack.callback(ip, f"netns delete {name}")
            ip(f"link add wire netns {names[0]} type veth peer name wire netns {names[1]}")
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("making network namespaces needs iproute2 and the rights of root")
        for number, name in enumerate(names, 1):
            ip(f"-n {name} address add 10.77.0.{number}/24 dev wire")
            ip(f"-n {name} link set wire up")
            ip(f"-n {name} link set lo up")
        yield names
