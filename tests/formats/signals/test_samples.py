"""Bare samples against sox, and the tag header against damage."""

import struct
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unsmear import InputError
from unsmear.formats.signals import gnuradio_tags
from unsmear.formats.signals.samples import ENCODINGS, Unpacker

SOX = {"uint8": "u8", "int8": "s8", "int16": "s16", "int24": "s24", "int32": "s32"}


@pytest.mark.parametrize("name", SOX)
def test_integers_mean_what_they_mean_to_sox(name):
    encoding = ENCODINGS[name]
    data = np.random.default_rng(0).bytes(600 * encoding.size)
    command = f"sox -t {SOX[name]} -L -r 8000 -c 2 - -t f64 -".split()
    theirs = subprocess.run(command, input=data, capture_output=True, check=True).stdout
    x = encoding.decode(data, 2)
    np.testing.assert_array_equal(x.ravel(), np.frombuffer(theirs))
    assert encoding.encode(x) == (data, 0)


def test_clipping_is_counted_and_i_comes_before_q():
    data, clipped = ENCODINGS["complex_int16"].encode(np.array([[2 - 0.5j], [1 - 3j]]))
    assert (struct.unpack("<4h", data), clipped) == ((32767, -16384, 32767, -32768), 2)


@given(name=st.sampled_from(list(ENCODINGS)), cut=st.integers(1, 50))
def test_bytes_can_be_cut_anywhere(name, cut):
    encoding = ENCODINGS[name]
    x = np.arange(-15, 15).reshape(10, 3) / 16 * (1 - 0.5j if encoding.is_complex else 1)
    data, unpacker = encoding.encode(x)[0] + b"!", Unpacker(encoding, 3)
    pieces = [unpacker.feed(data[i : i + cut]) for i in range(0, len(data), cut)]
    np.testing.assert_array_equal(np.concatenate(pieces), x)
    assert unpacker.drop_rest() == 1


def tagged(body, tags=1):
    return struct.pack("<HBQQ", 0x5FF0, 1, 7, tags) + bytes(8) + body


@given(body=st.lists(st.integers(0, 14), max_size=60).map(bytes), tags=st.integers(0, 2**64 - 1))
def test_any_tags_are_passed_or_refused(body, tags):
    for count in (1, tags):
        try:
            index, found, rest = gnuradio_tags.split(tagged(body, count))
        except InputError:
            continue
        assert (index, found) == (7, count)
        assert tagged(body, count).endswith(rest)


def test_nesting_needs_no_stack_and_has_a_limit():
    assert gnuradio_tags.split(tagged(b"\7" * 5000 + b"\6" * 5003 + b"data"))[2] == b"data"
    with pytest.raises(InputError, match="over 65,536"):
        gnuradio_tags.split(tagged(b"\x08\xff\xff\xff\xff"))
