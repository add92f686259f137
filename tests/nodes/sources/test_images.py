"""PNG and TIFF through `file_source` and `file_sink`."""

import numpy as np
import pytest
from PIL import Image

from unsmear import InputError, Pipeline, RunError
from unsmear.formats.signals import image as image_format
from unsmear.nodes import FileSink, FileSource

LEVELS = np.random.default_rng(0).random((40, 30, 3))
COLOUR = (LEVELS * 255).astype(np.uint8)
GREY = COLOUR[..., 0]
DEEP = (LEVELS[..., 0] * 65535).astype(np.uint16)
FLOATS = (LEVELS[..., 0] * 9 - 4).astype(np.float32)


def read(path):
    return FileSource(path=path, precision="double").read(1000)


@pytest.mark.parametrize(
    ("name", "pixels", "white", "encoding"),
    [
        ("a.png", GREY, 255, None),
        ("a.png", DEEP, 65535, "uint16"),
        ("a.PNG", COLOUR, 255, None),
        ("a.tif", GREY, 255, "uint8"),
        ("a.tif", DEEP, 65535, "uint16"),
        ("a.tif", DEEP.astype(">u2"), 65535, "uint16"),
        ("a.tiff", FLOATS, 1, None),
        ("a.tiff", COLOUR, 255, None),
    ],
)
def test_an_image_is_scaled_and_comes_back_unchanged(tmp_path, name, pixels, white, encoding):
    path, copy = tmp_path / name, tmp_path / f"copy-{name}"
    Image.fromarray(pixels).save(path)
    np.testing.assert_allclose(read(path), pixels.reshape(40, -1) / white)
    nodes = [
        {"type": "file_source", "path": path},
        {"type": "file_sink", "path": copy, "encoding": encoding},
    ]
    Pipeline(placement="inline", block=7, nodes=nodes).run()
    with Image.open(copy) as written:
        np.testing.assert_array_equal(written, pixels)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_palette_gives_its_colours_or_its_greys(tmp_path, name):
    image = Image.fromarray(np.array([[0, 1], [1, 1]], np.uint8))
    for palette, first_row in (
        ([255, 0, 0, 0, 0, 255], [1, 0, 0, 0, 0, 1]),
        ([255] * 3 + [51] * 3, [1, 0.2]),
    ):
        image.putpalette(palette)
        image.save(tmp_path / name)
        assert read(tmp_path / name)[0].tolist() == first_row


def test_transparency_is_laid_on_white_with_a_notice(tmp_path):
    Image.fromarray(np.array([[[255, 0, 0, 255], [0, 0, 0, 0]]], np.uint8)).save(tmp_path / "a.png")
    with pytest.warns(UserWarning, match="laid on white"):
        assert read(tmp_path / "a.png").tolist() == [[1, 0, 0, 1, 1, 1]]


def test_a_tiff_is_turned_the_way_its_tag_says(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.tif", tiffinfo={274: 6})
    np.testing.assert_allclose(read(tmp_path / "a.tif"), np.rot90(GREY, -1) / 255)


def test_an_image_takes_any_rate(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    source = {"type": "file_source", "path": tmp_path / "a.png", "duration": "2 s"}
    pipeline = Pipeline(rate=10, placement="inline", nodes=[source, {"type": "null_sink"}])
    assert pipeline.run()["position"] == 20


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("kept", [5, 30, 900])
def test_a_damaged_image_is_refused_by_name(tmp_path, name, kept):
    path = tmp_path / name
    Image.fromarray(COLOUR).save(path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{name} is (damaged|not a PNG or TIFF)"):
        read(path)


def test_the_pixel_limit_holds_both_ways_and_keeps_what_fitted(tmp_path, monkeypatch):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    monkeypatch.setattr(image_format, "MAX_PIXELS", 300)
    with pytest.raises(InputError, match="past the limit"):
        read(tmp_path / "a.png")
    with pytest.raises(RunError, match="holds the rows"), FileSink(path=tmp_path / "b.png") as sink:
        sink.process(GREY / 255)
    np.testing.assert_allclose(read(tmp_path / "b.png"), GREY[:10] / 255)


def test_values_beyond_black_and_white_are_clipped_and_counted(tmp_path):
    with FileSink(path=tmp_path / "a.png") as sink:
        sink.process([[-0.5, -1e-7, 0.2, 2]])
    assert read(tmp_path / "a.png").tolist() == [[0, 0, 0.2, 1]]
    assert sink.counters["clipped"] == 2


@pytest.mark.parametrize(
    ("settings", "x", "message"),
    [
        ({}, [[1j]], "cannot hold a complex"),
        ({"planes": 3, "encoding": "uint16"}, [[0, 0, 0]], "colour is written as uint8"),
        ({"encoding": "float32"}, [[0]], "PNG has no float32"),
    ],
)
def test_what_an_image_cannot_hold_is_refused(tmp_path, settings, x, message):
    with pytest.raises(InputError, match=message):
        FileSink(path=tmp_path / "a.png", **settings).process(x)
    assert not list(tmp_path.iterdir())


def test_a_sink_skips_both_ends_even_across_a_saved_state(tmp_path):
    x, settings = np.arange(20.0), {"path": tmp_path / "a.npy", "skip": 3, "skip_end": 5}
    with FileSink(**settings) as first:
        assert first.process(x[:2]).tolist() == [0, 1]
        first.process(x[2:11])
        state = first.save_state()
    with FileSink(**settings) as second:
        second.load_state(state)
        second.process(x[11:])
    np.testing.assert_array_equal(np.load(settings["path"]), x[3:-5])


@pytest.mark.filterwarnings("ignore:.*laid on white")
@pytest.mark.parametrize(
    ("name", "mode", "planes"),
    [("a.png", "1", 1), ("a.tif", "1", 1), ("a.png", "LA", 1), ("a.tif", "CMYK", 3)],
)
def test_black_is_0_and_white_is_1_in_every_mode(tmp_path, name, mode, planes):
    Image.fromarray(np.array([[0, 255]], np.uint8)).convert(mode).save(tmp_path / name)
    assert read(tmp_path / name).tolist() == [[0] * planes + [1] * planes]


def test_only_the_first_page_is_read_with_a_notice(tmp_path):
    first, second = Image.fromarray(GREY), Image.fromarray(COLOUR)
    first.save(tmp_path / "a.tif", save_all=True, append_images=[second])
    with pytest.warns(UserWarning, match="only the first"):
        np.testing.assert_allclose(read(tmp_path / "a.tif"), GREY / 255)
