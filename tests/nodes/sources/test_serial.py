"""Live sensors, over real pseudo-terminals and pipes."""

import errno
import os
import struct
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import serial
from serial.tools import list_ports
from serial.tools.list_ports_common import ListPortInfo

from running import ROOT, command, wait_until, write_pipeline
from unsmear import InputError, Pipeline
from unsmear.nodes import SerialSource
from unsmear.nodes.sources import read_ahead

TEXT_OUT = {"type": "stdout_sink", "format": "text"}


@contextmanager
def plugged(link):
    """The sensor's end of a port whose name, like a USB one's, goes when it is unplugged."""
    sensor, port = os.openpty()
    link.symlink_to(os.ttyname(port))
    os.close(port)
    with open(sensor, "wb", buffering=0) as file:
        try:
            yield file
        finally:
            link.unlink()


@contextmanager
def piped(descriptor):
    """The far end of a pipe that stands in for standard input or output."""
    ends, saved = os.pipe(), os.dup(descriptor)
    os.dup2(ends[descriptor], descriptor)
    os.close(ends[descriptor])
    try:
        with open(ends[1 - descriptor], "rb" if descriptor else "wb", buffering=0) as file:
            yield file
    finally:
        os.dup2(saved, descriptor)
        os.close(saved)


def inline(folder, *nodes):
    return write_pipeline(folder, nodes, rate=2, block=256, placement="inline")


def sensor_at(port, **settings):
    return {"name": "sensor", "type": "serial_source", "port": str(port), **settings}


def test_the_shipped_pipeline_answers_each_line_before_the_next_is_written(tmp_path):
    text = (ROOT / "pipelines/serial.yaml").read_text().replace("/dev/ttyACM0", f"{tmp_path}/tty")
    (path := tmp_path / "serial.yaml").write_text(text + "block: 256\nplacement: inline\n")
    x = [512, 8, -3.5, 1023, 0, 77]
    with plugged(tmp_path / "tty") as sensor, piped(1) as out, Pipeline.load(path).start() as run:
        sensor.write(b"23\r\nSensor v1.2 ready\r\n")
        for value, expected in zip(x, np.convolve(x, [0.25] * 4), strict=False):
            sensor.write(f"{value}\r\n".encode())
            assert float(out.readline()) == expected
        assert run.stop()["position"] == len(x)


def test_standard_input_answers_each_line_and_skips_a_header(tmp_path):
    source = {"type": "stdin_source", "format": "text", "columns": ["y", "x"]}
    path = inline(tmp_path, source, {"type": "fir", "taps": [1, 1]}, TEXT_OUT)
    with piped(0) as sensor, piped(1) as out, Pipeline.load(path).start() as run:
        for line, answer in [(b"t,x,y\n0,1,2\n", b"2.0,1.0\n"), (b"1,3,0.5\n", b"2.5,4.0\n")]:
            sensor.write(line)
            assert out.readline() == answer
        sensor.write(b"2,1,1")
        sensor.close()
        assert out.readline() == b"1.5,4.0\n"
        assert run.wait()["position"] == 3


def test_a_lone_binary_frame_comes_out_without_the_next(tmp_path):
    port = tmp_path / "tty"
    frames = {"format": "raw", "sync": "0xAA55", "dtype": "uint16", "byte_order": "big"}
    path = inline(tmp_path, sensor_at(port, duration=2, **frames), TEXT_OUT)
    with plugged(port) as sensor, piped(1) as out, Pipeline.load(path).start() as run:
        sensor.write(b"\x55\x01\x02")
        for count, value in [(0xC000, 0.5), (0x2000, -0.75)]:
            sensor.write(b"\xaa\x55" + struct.pack(">H", count))
            assert float(out.readline()) == value
        assert run.wait()["position"] == 2


def test_unplugging_is_reported_and_the_port_is_opened_again(tmp_path):
    port = tmp_path / "tty"
    path = inline(tmp_path, sensor_at(port), {"type": "gain"}, TEXT_OUT)
    with ExitStack() as cable, piped(1) as out:
        sensor = cable.enter_context(plugged(port))
        with Pipeline.load(path).start() as run:

            def node():
                return run.status()["nodes"]["sensor"]

            sensor.write(b"\n1\n10")
            assert float(out.readline()) == 1
            cable.close()
            wait_until(lambda: not node()["connected"])
            assert run.set({"gain": {"gain": 2}}, fade=0)["at"] == 1
            sensor = cable.enter_context(plugged(port))
            wait_until(lambda: node()["connected"])
            sensor.write(b"23\n4\n")  # neither half of the torn lines is a sample
            assert float(out.readline()) == 8
            assert (node()["device"], node()["counters"]) == (str(port), {"disconnections": 1})
            run.stop()


def test_a_full_queue_drops_the_oldest_samples_and_counts_them(tmp_path, monkeypatch):
    monkeypatch.setattr(read_ahead, "MAX_QUEUED_BYTES", 1)
    with plugged(tmp_path / "tty") as sensor, SerialSource(port=f"{tmp_path}/tty") as node:
        node.read(0)
        sensor.write(b"\n" + b"".join(b"%d\n" % n for n in range(5000)))
        dropped = wait_until(lambda: node.counters.get("overruns"))
        first = int(node.read(1)[0])
        assert dropped <= first <= node.counters["overruns"]


def test_a_port_that_will_not_open_is_exit_2_with_the_remedy(tmp_path, monkeypatch):
    def refusal(port):
        done = command("run", inline(tmp_path, sensor_at(port), {"type": "null_sink"}))
        assert done.returncode == 2
        return " ".join(done.stderr.split())

    def forbidden(*arguments, **options):  # root may open anything
        raise serial.SerialException(errno.EACCES, "could not open port")

    port = tmp_path / "tty"
    monkeypatch.setattr(list_ports, "comports", lambda: [ListPortInfo("/dev/ttyUSB7")])
    assert "plug the device in, or set `port`. Serial ports here: /dev/ttyUSB7" in refusal(port)
    assert "does not open as a serial port" in refusal(tmp_path / "pipeline.yaml")
    with plugged(port), serial.Serial(str(port), exclusive=True):
        assert "is in use" in refusal(port)
    monkeypatch.setattr(serial, "Serial", forbidden)
    assert "dialout" in refusal(port)
    monkeypatch.setitem(sys.modules, "serial", None)
    assert "unsmear[serial]" in refusal(port)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sync": "aa"}, "sync: is for `format: raw`"),
        ({"format": "raw", "sync": 0x55}, "hex in quotes"),
        ({"format": "raw", "columns": [1]}, "columns: is for `format: text`"),
        ({"columns": [0]}, "numbers from 1"),
        ({"columns": [1, 2], "channels": 3}, "picks 2"),
    ],
)
def test_settings_that_would_misread_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        SerialSource(port="unopened", **settings)


def test_a_port_that_is_missing_at_the_start_is_waited_for(tmp_path):
    path = inline(tmp_path, sensor_at(port := tmp_path / "tty", wait=True), TEXT_OUT)
    with piped(1) as out, Pipeline.load(path).start() as run, plugged(port) as sensor:
        wait_until(lambda: run.status()["nodes"]["sensor"]["connected"])
        sensor.write(b"\n7\n")
        assert float(out.readline()) == 7
