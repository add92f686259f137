"""The dashboard's server over real HTTP: who is let in, metrics, and what the plots say."""

import base64
import http.client
import io
import json
import socket
import ssl
import subprocess
from urllib.parse import urlencode, urlsplit
from urllib.request import urlopen

import numpy as np
import psutil
import pytest
import soundfile
from prometheus_client.parser import text_string_to_metric_families
from scipy import signal

from browsing import url_in
from running import PATIENCE, command, is_alive, service, wait_until, write_pipeline
from unsmear import InputError
from unsmear.web import plots
from unsmear.web.address import TOKEN_VARIABLE, Address
from unsmear.web.levels import meters
from unsmear.web.signal_plots import Signal, spectrum_of

RATE, ROOM, SOS = 48000, [1, 0.5], signal.butter(4, 0.3, output="sos")
QUOTED = 'the "eq" \\'
NODES = [
    {"name": "voice", "type": "signal", "seed": 1},
    {"name": "room", "type": "channel", "taps": ROOM},
    {"name": QUOTED, "type": "lms", "length": 24, "reference": "voice"},
    {"name": "cut", "type": "iir", "sos": SOS.tolist()},
]


def ask(url, path, body=None, **headers):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=PATIENCE)
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request("GET" if body is None else "POST", path, body, headers)
    with connection.getresponse() as response:
        response.text = response.read().decode()
    connection.close()
    return response


def post(url, action, request, **headers):
    form = urlencode({"request": json.dumps(request)})
    kind = "application/x-www-form-urlencoded"
    return ask(url, f"/api/{action}", form, Content_Type=kind, **headers)


def plots_of(url, node):
    def ready():
        view = json.loads(ask(url, f"/api/view?{urlencode({'node': node})}").text)
        return not view["idle"] and {plot["title"]: plot for plot in view["plots"]}

    return wait_until(ready)


def lines_of(plot):
    return {line["label"]: (np.array(line["x"]), np.array(line["y"])) for line in plot["series"]}


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with service(folder, NODES, "--web-port", 0, rate=RATE, control=None) as running:
        running.url = url_in(lambda: running.log)
        wait_until(lambda: ask(running.url, "/health").status == 200)
        yield running


def test_responses_are_scipys_and_the_spectrum_follows_them(live):
    live.reach(RATE // 2)
    shown = plots_of(live.url, "cut")
    lines = lines_of(shown["Response"])
    hz, room = lines["channel (room)"]
    cut = 20 * np.log10(abs(signal.sosfreqz(SOS, hz, fs=RATE)[1]))
    passed = cut > -40
    np.testing.assert_allclose(
        room, 20 * np.log10(abs(signal.freqz(ROOM, 1, hz, fs=RATE)[1])), atol=0.01
    )
    np.testing.assert_allclose(lines["equalizer (cut)"][1][passed], cut[passed], atol=0.02)
    np.testing.assert_allclose(lines["combined"][1][passed], cut[passed], atol=0.05)

    def spectra_differ_by_the_filter():  # the first ones are of few samples
        spectra = [*lines_of(plots_of(live.url, "cut")["Spectrum"]).values()]
        (hz, before), (_, after) = spectra[0], spectra[-1]
        cut = 20 * np.log10(abs(signal.sosfreqz(SOS, hz, fs=RATE)[1]) + 1e-9)
        return abs((after - before - cut)[cut > -40]).mean() < 0.3

    wait_until(spectra_differ_by_the_filter)


def test_phase_and_group_delay_are_scipys(live):
    shown = plots_of(live.url, "cut")
    hz, degrees = lines_of(shown["Phase"])["phase"]
    passed = hz < RATE / 3
    turn = np.exp(1j * np.radians(degrees)) / signal.sosfreqz(SOS, hz, fs=RATE)[1]
    assert abs(np.angle(turn[passed], deg=True)).max() < 0.02
    hz, ms = lines_of(shown["Group delay"])["group delay"]
    samples = signal.group_delay(signal.sos2tf(SOS), hz[passed], fs=RATE)[1]
    np.testing.assert_allclose(ms[passed], 1e3 * samples / RATE, rtol=2e-3)


def test_the_waterfalls_newest_row_is_the_spectrum(live):
    def scatter():
        plot = plots_of(live.url, "cut")["Waterfall"]
        shades = np.frombuffer(base64.b64decode(plot["shades"]), np.uint8).reshape(plot["shape"])
        left, right, *ages = plot["extent"]
        newest = np.interp(shades[-1 if ages[1] == 0 else 0], [0, 255], plot["limits"])
        hz = np.interp(np.arange(len(newest)) + 0.25, [0, len(newest)], [left, right])
        cut = 20 * np.log10(abs(signal.sosfreqz(SOS, hz, fs=RATE)[1]))
        assert cut.min() < -40
        return np.std((newest - cut)[cut > -40])

    wait_until(lambda: scatter() < 1.5)  # the first rows are of few samples


def test_learnt_taps_are_downloaded_in_each_format(live):
    def fetched(suffix):
        with urlopen(f"{live.url}api/filter?{urlencode({'node': QUOTED, 'as': suffix})}") as reply:
            return io.BytesIO(reply.read())

    inverse = (-0.5) ** np.arange(24)
    wait_until(lambda: abs(np.load(fetched("npy")).ravel() - inverse).max() < 1e-4)
    sound, rate = soundfile.read(fetched("wav"))
    assert rate == RATE
    for taps in (sound, np.loadtxt(fetched("txt")), json.load(fetched("json"))["settings"]["taps"]):
        np.testing.assert_allclose(taps, inverse, atol=2e-4)


def test_the_learning_curve_has_a_mark_at_a_change(live):
    reply = json.loads(post(live.url, "set", {"node": QUOTED, "values": {"step": "0.2"}}).text)
    marks = wait_until(lambda: plots_of(live.url, QUOTED).get("Learning curve"))["marks"]
    assert marks[-1] == [reply["at"] / RATE, reply["revision"]]


def test_prometheus_reads_the_metrics(live):
    def samples():
        families = text_string_to_metric_families(ask(live.url, "/metrics").text)
        return {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}

    wait_until(lambda: samples().get(("unsmear_node_figure", "", "error_db", QUOTED), 0) < -40)
    found = samples()
    assert found["unsmear_up",] == 1
    assert 0 < found["unsmear_samples_total",] <= live.client.status()["position"]
    assert 0 < found["unsmear_stage_load", "cut"] < 1


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Host": "elsewhere.example", "Origin": "http://elsewhere.example"},
        {"Host": "127.0.0.1.elsewhere.example"},
        {"Host": "["},
        {"Sec_Fetch_Site": "cross-site"},
    ],
)
def test_another_site_can_neither_change_nor_read(live, headers):
    change = {"node": "room", "values": {"taps": "[2]"}}
    assert post(live.url, "set", change, **headers).status == 403
    assert ask(live.url, "/api/state", **headers).status == 403
    assert live.client.get("room")["taps"] == ROOM


@pytest.mark.parametrize(
    ("action", "request_", "words"),
    [
        ("set", [], "load the page again"),
        ("set", {"node": "room", "values": {"taps": "[1,"}}, "taps"),
        ("set", {"node": "room", "values": {"taps": "/etc/hostname"}}, "folders"),
        ("set", {"node": "room", "values": {"taps": "1" * 70000}}, "limit"),
        ("reset", {"node": "nobody"}, "no node"),
        ("design", {"node": "cut", "method": "nothing"}, "method"),
        ("apply", {"node": "cut", "preview": "old"}, "preview it again"),
    ],
)
def test_a_bad_request_is_explained(live, action, request_, words):
    response = post(live.url, action, request_)
    assert (response.status, words in json.loads(response.text)["error"]) == (400, True)


def test_a_service_with_keys_gets_a_token_and_the_dashboard_dies_with_it(tmp_path):
    assert command("keys", "init", cwd=tmp_path).returncode == 0
    assert command("keys", "add", "me", cwd=tmp_path).returncode == 0
    nodes = [{"type": "signal"}, {"type": "null_sink"}]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("UNSMEAR_KEY", str(tmp_path / "me.key"))
        with service(tmp_path, nodes, "--web-port", 0, rate=8000, keys="keys") as running:
            url = url_in(lambda: running.log)
            token = url.partition("?token=")[2]
            for path in ("/", "/metrics", "/api/state", "/static/app.js", "/?token=é"):
                response = ask(url, path.replace("é", "%C3%A9"), Authorization="Bearer wrong")
                assert response.status == 401
            wait_until(lambda: ask(url, "/health", Authorization=f"Bearer {token}").status == 200)
            cookie = ask(url, f"/?token={token}").getheader("Set-Cookie").partition(";")[0]
            assert ask(url, "/", Cookie=cookie, Host="studio:8570").status == 200
            assert post(url, "undo", {}, Cookie=cookie, Origin="http://other").status == 403
            children = [child.pid for child in psutil.Process(running.process.pid).children()]
            running.process.kill()
            wait_until(lambda: not any(map(is_alive, children)))


def test_any_address_but_loopback_has_a_token(monkeypatch):
    monkeypatch.delenv(TOKEN_VARIABLE, raising=False)
    with (local := Address("localhost", 0, is_private=False)).listener:
        assert local.token is None
    # A socket that is not bound says 0.0.0.0, and opens nothing to the network.
    monkeypatch.setattr(socket, "create_server", lambda address, family: socket.socket())
    with (public := Address("0.0.0.0", 0, is_private=False)).listener:
        assert len(public.url.partition("?token=")[2]) == 32
    monkeypatch.setenv(TOKEN_VARIABLE, "short")
    with pytest.raises(InputError, match="16 to 256"):
        Address(None, 0, is_private=False)


def test_a_port_in_use_is_refused_before_the_run_starts(tmp_path):
    nodes = [{"type": "signal"}, {"type": "file_sink", "path": "out.wav"}]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        done = command("run", write_pipeline(tmp_path, nodes, rate=8000), "--web-port", port)
    assert (done.returncode, "--web-port" in done.stderr) == (2, True)
    assert not (tmp_path / "out.wav").exists()


def test_the_spectrum_is_welchs_and_an_outline_keeps_the_peaks():
    x = np.random.default_rng(0).normal(size=5000)
    options = {"detrend": False, "return_onesided": False}
    expected = signal.welch(x, window=np.hanning(258)[1:-1], **options)[1]
    np.testing.assert_allclose(spectrum_of(x, 256), expected)
    kept, values = plots.outline(x)
    assert len(kept) < 1100 and (values.min(), values.max()) == (x.min(), x.max())


def test_symbols_have_no_loudspeaker_and_no_clip_mark():
    def meter(modulation):
        stream = {"speakers": ["FL"], "modulation": modulation}
        (only,) = meters(Signal(np.full((8, 1), 2.0), 0, stream), 0, 8)
        return only["name"], only["overs"]

    assert (meter(None), meter("pam4")) == (("1 FL", 8), ("1", None))


def test_it_serves_https_and_warns_of_a_token_in_the_clear(tmp_path, monkeypatch):
    certificate, key = str(tmp_path / "cert.pem"), str(tmp_path / "key.pem")
    subject = "-subj /CN=unsmear -addext subjectAltName=IP:127.0.0.1 -newkey ed25519 -nodes"
    words = ["openssl", "req", "-x509", *subject.split(), "-out", certificate, "-keyout", key]
    subprocess.run(words, check=True, capture_output=True)
    flags = "--web-port", 0, "--web-cert", certificate, "--web-key", key
    with service(tmp_path, [{"type": "signal"}], *flags, rate=8000, placement="inline") as running:
        url, trust = url_in(lambda: running.log), ssl.create_default_context(cafile=certificate)
        assert url.startswith("https://") and b"<html" in urlopen(url, context=trust).read()
    with pytest.raises(InputError, match=r"--web-cert: cannot load .*cert\.pem"):
        Address(None, 0, False, (certificate, None))
    monkeypatch.setattr(socket, "create_server", lambda address, family: socket.socket())
    for tls in (None, (certificate, key)):
        with (public := Address("0.0.0.0", 0, False, tls)).listener:
            assert ("in the clear" in (public.warning or "")) == (tls is None)
