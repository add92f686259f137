import json
import os
import shutil
import stat
import subprocess

import numpy as np
import pytest
import zmq

from running import PATIENCE, ROOT, command, write_pipeline
from unsmear import Client, InputError, Pipeline
from unsmear.nodes.core.allowed_folders import Confinement, confined, unconfined
from unsmear.nodes.core.values import Context
from unsmear.runtime import curve

NODES = [
    {"type": "signal"},
    {"type": "multirate", "g": [1], "h": [1], "factor": 1},
    {"name": "eq", "type": "fir", "taps": [1]},
]


def started(folder, endpoint, **options):
    options.update(rate=8000, realtime=True, placement="inline", control={"endpoint": endpoint})
    return Pipeline.load(write_pipeline(folder, NODES, **options)).start()


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def keys(folder, *arguments):
    return command("keys", *arguments, cwd=folder)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("s") / "home"
    home.mkdir()
    for folder in (home, home.parent):
        (folder / "taps.txt").write_text("1\n0.5\n" if folder == home else "3\n4\n")
        assert keys(folder, "init").returncode == keys(folder, "add", "ann").returncode == 0
    (home / "link.txt").symlink_to(home.parent / "taps.txt")
    (home / "up").symlink_to(home.parent)
    return home


@pytest.fixture(scope="module")
def locked(home):
    with started(home, "tcp://127.0.0.1:*", keys="keys") as run:
        yield run


@pytest.fixture
def client(home, locked):
    with Client(locked.endpoint, PATIENCE, home / "ann.key") as client:
        yield client


@pytest.mark.parametrize(
    ("lines", "setting"),
    [
        ("control: {endpoint: 'tcp://0.0.0.0:1'}", "control.endpoint"),
        ("control: {endpoint: 'ipc://x', telemetry: 'tcp://*:1'}", "control.telemetry"),
        (
            "stages: {fir: {address: 'tcp://10.0.0.2:1'}}\n"
            "control: {endpoint: 'tcp://[::]:1', insecure: true}",
            "stages.fir.address",
        ),
    ],
)
def test_check_refuses_an_open_bind_by_file_and_line(home, lines, setting):
    pipeline = f"rate: 8000\n{lines}\nnodes: [{{type: signal}}, {{type: fir, taps: [1]}}]\n"
    for remedy in ("", "insecure: true", "keys: keys"):
        (home / "open.yaml").write_text(pipeline + remedy)
        done = command("check", "open.yaml", cwd=home)
        assert done.returncode == (0 if remedy else 2), done.stderr
        assert remedy or (f"open.yaml:2: {setting}" in done.stderr and "keys" in done.stderr)


def test_on_a_network_clients_get_no_folder_unless_one_is_named(home):
    control = {"endpoint": "tcp://0.0.0.0:1", "insecure": True}
    for given, folders in (({}, []), ({"folders": ["up"]}, [home / "up"])):
        path = write_pipeline(home, NODES, rate=8000, control={**control, **given})
        assert Pipeline.load(path)._plan.options.control.folders == folders


def test_keys_are_private_and_never_overwritten(home):
    files = [home / "keys/service.key", home / "ann.key"]
    before = [file.read_text() for file in files]
    assert [mode(path) for path in (*files, home / "keys")] == [0o600, 0o600, 0o700]
    for refused in (["init"], ["add", "ann"], ["add", "bo", "-o", "ann.key"], ["add", "../x"]):
        assert keys(home, *refused).returncode == 2
    assert [file.read_text() for file in files] == before
    listed = json.loads(keys(home, "list", "--json").stdout)["clients"]
    assert [(each["name"], each["role"]) for each in listed] == [("ann", "full")]


def test_a_missing_or_wrong_key_is_named_as_the_cause(home, locked):
    for key, cause in (
        (None, "needs a key"),
        (home.parent / "ann.key", "for another service"),
        (home / "taps.txt", "not the key file"),
    ):
        with Client(locked.endpoint, 30, key) as client, pytest.raises(InputError, match=cause):
            client.status()


def test_a_read_only_client_changes_nothing_and_a_removed_one_is_shut_out(home, locked):
    keys(home, "add", "viewer", "--read-only")
    with Client(locked.endpoint, 30, home / "viewer.key") as client:
        assert client.status()["state"] == "running"
        for change in (client.stop, lambda: client.set({"eq": {"taps": [2]}})):
            with pytest.raises(InputError, match="read-only"):
                change()
        keys(home, "remove", "viewer")
        with pytest.raises(InputError, match="has been removed"):
            client.status()
        client.close()
        with pytest.raises(InputError, match="does not list the key"):
            client.status()


def test_a_stage_link_admits_the_service_and_no_client(home):
    with zmq.Context() as context:
        pull, peer, other = (context.socket(kind) for kind in (zmq.PULL, zmq.PUSH, zmq.PUSH))
        curve.secure_server(pull, home / "keys")
        endpoint = f"tcp://127.0.0.1:{pull.bind_to_random_port('tcp://127.0.0.1')}"
        curve.secure_peer(peer, home / "keys")
        curve.secure_client(other, home / "ann.key")
        refusals = other.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        other.connect(endpoint)
        peer.connect(endpoint)
        peer.send(b"frame")
        outcome = refusals.poll(30000), pull.poll(30000) and pull.recv()
        other.disable_monitor()
        context.destroy(linger=0)
    assert outcome == (zmq.POLLIN, b"frame")


def test_a_client_names_only_files_in_its_folders(home, client):
    client.set({"eq": {"taps": "taps.txt"}})
    assert client.get("eq")["taps"] == [1, 0.5]
    messages = set()
    outside = [str(home.parent / "taps.txt"), "../taps.txt", "../none.txt", "link.txt"]
    for name in [*outside, "up/taps.txt", "up/none.txt", "keys/clients/ann.json", "ann.key"]:
        with pytest.raises(InputError, match=r"control\.folders") as refusal:
            client.set({"eq": {"taps": name}})
        messages.add(str(refusal.value).partition(" is outside")[2])
        with pytest.raises(InputError, match=r"control\.folders"):
            client.design("inverse", {"channel": name, "length": 4})
    assert len(messages) == 1


def test_a_client_saves_only_in_its_folders(home, client):
    for name in ("../saved.yaml", "up/saved.yaml", "keys/saved.yaml", "node.py"):
        with pytest.raises(InputError, match=r"control\.folders"):
            client.save(name)
        assert not (home / name).exists()


def test_a_local_file_is_sent_along_and_python_is_not_confined(home, locked, client):
    outside = home.parent / "taps.txt"
    for change in (
        lambda: client.set({"eq": {"taps": outside}}),
        lambda: locked.set({"eq": {"taps": str(outside)}}),
        lambda: command("ctl", "-e", locked.endpoint, "set", "eq.taps=taps.txt", cwd=home.parent),
    ):
        client.set({"eq": {"taps": [1]}})
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("UNSMEAR_KEY", str(home / "ann.key"))
            change()
        assert client.get("eq")["taps"] == [3, 4]
    with confined(Confinement(())), unconfined():
        assert Context().input_file(str(outside), None) == outside


def test_a_frame_in_the_place_of_a_rate_is_refused(client):
    with pytest.raises(InputError, match="rate"):
        client.design("inverse", {"rate": np.ones(2000)}, "eq")


def test_a_client_loads_no_code(home, client):
    np.save(home / "pickled.npy", np.array([print], object))
    for change in ({"type": "os:system"}, {"taps": "pickled.npy"}):
        with pytest.raises(InputError, match=next(iter(change))):
            client.set({"eq": change})


def test_too_costly_a_design_or_too_many_taps_is_refused_by_its_size(client):
    for costly in (
        lambda: client.design("inverse", {"channel": [1, 0.5], "length": 2**19}),
        lambda: client.design("lowpass2d", {"size": 201}),
        lambda: client.set({"multirate": {"kernel": np.hanning(4096), "snr_db": 40}}),
        lambda: client.set({"eq": {"taps": np.ones(2**20 + 1)}}),
    ):
        with pytest.raises(InputError, match="past the limit"):
            costly()


def test_the_c_example_drives_a_service_on_a_private_path(tmp_path):
    program, path = tmp_path / "client", tmp_path / "s"
    header = {"input": b"#include <zmq.h>", "capture_output": True}
    if not shutil.which("cc") or subprocess.run(["cc", "-E", "-"], **header).returncode:
        pytest.skip("needs a C compiler and libzmq3-dev")
    subprocess.run(["cc", ROOT / "docs/examples/client.c", "-lzmq", "-o", program], check=True)
    umask = os.umask(0)
    try:
        run = started(tmp_path, f"ipc://{path}")
    finally:
        os.umask(umask)
    with run:
        assert mode(path) == 0o600
        reply = json.loads(subprocess.check_output([program, run.endpoint, "eq"]))
        assert reply["result"]["revision"] == 1
        assert run.get("eq")["taps"] == [1, 0.5, 0.25, -0.125]
    assert not path.exists()


def test_save_without_a_path_is_confined_too(tmp_path):
    control = {"endpoint": "tcp://127.0.0.1:*", "folders": []}
    options = {"rate": 8000, "realtime": True, "placement": "inline", "control": control}
    pipeline = Pipeline.load(write_pipeline(tmp_path, NODES, **options))
    with pipeline.start() as run, Client(run.endpoint, PATIENCE) as client:
        assert client.reload()["changed"] == {}
        with pytest.raises(InputError, match=r"control\.folders"):
            client.save()
