import json

import pytest

from running import unsmear
from sound_servers import jack
from unsmear.devices import discovery
from unsmear.devices.discovery import Device, find_device
from unsmear.errors import InputError


def test_a_device_is_chosen_by_number_exact_name_or_part(monkeypatch):
    names = ["USB Audio (hw:1,0)", "USB", "HDMI"]
    listed = [Device(index, name, int(index < 2), 2, 48000) for index, name in enumerate(names)]
    monkeypatch.setattr(discovery, "list_devices", lambda: listed)
    monkeypatch.setattr(discovery, "default_index", lambda kind: 2)
    chosen = [find_device(part, "output").index for part in ("audio", "usb", "1", 0, None)]
    assert chosen == [0, 1, 1, 0, 2]
    with pytest.raises(InputError, match=r"2 output devices match 'us'.*0 'USB Audio.*1 'USB'"):
        find_device("us", "output")
    with pytest.raises(InputError, match=r"no input device matches 'hdmi'.*'USB'"):
        find_device("hdmi", "input")


def test_a_real_server_is_listed_without_chatter_and_names_its_rate(tmp_path):
    with jack(tmp_path) as server:
        listing = unsmear("devices", "--json", env=server.env)
        words = ["measure", "--device", "system", "--rate", 44100]
        refusal = unsmear(*words, env=server.env, cwd=tmp_path)
    (system,) = [row for row in json.loads(listing.stdout)["devices"] if row["name"] == "system"]
    assert (system["inputs"], system["outputs"], system["rate"]) == (2, 2, 48000)
    assert listing.stderr == ""
    assert refusal.returncode == 2 and "use a rate of 48000" in refusal.stderr
