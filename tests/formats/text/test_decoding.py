import subprocess
import sys

import pytest

from unsmear.errors import InputError
from unsmear.formats.text.decoding import open_text, read_text

TEXT = "delay: 5 µs\nname: Ω\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_every_unicode_form_gives_the_same_text(tmp_path, encoding, mark, end):
    path = tmp_path / "a.txt"
    path.write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(path, 1000) == TEXT
    with open_text(path) as file:
        assert file.read() == TEXT


def test_a_code_page_is_announced_unless_it_is_named(tmp_path):
    path, notices = tmp_path / "a.txt", []
    path.write_bytes("a\r\n5 µs".encode("cp1252"))
    assert read_text(path, 100, notice=notices.append) == "a\n5 µs"
    assert "line 2" in notices[0] and "text_encoding" in notices[0]
    path.write_bytes("время".encode("cp1251"))
    assert read_text(path, 100, "cp1251", pytest.fail) == "время"
    for encoding in ("utf-8", "klingon", "hex"):
        with pytest.raises(InputError, match="text_encoding"):
            read_text(path, 100, encoding)


def test_a_stream_survives_a_late_legacy_byte(tmp_path):
    (tmp_path / "a.txt").write_bytes(b"1\n" * 40000 + b"\xb5")
    with open_text(tmp_path / "a.txt") as file:
        assert file.read().endswith("1\nµ")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"RIFF\x24\0\0\0WAVE\xff", r"a\.txt holds binary"),
        (bytes(64), "binary"),
        ("ab".encode("utf-16") + b"c", "not UTF-16"),
        (b"x" * 101, "limit of 100 bytes"),
    ],
)
def test_refusals(tmp_path, content, message):
    (tmp_path / "a.txt").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a.txt", 100)


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"cannot read .*gone"):
        read_text(tmp_path / "gone", 100)


def test_needs_no_numpy():
    code = "import sys, unsmear.formats.text.decoding; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
