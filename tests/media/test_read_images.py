import warnings

import av
import numpy as np
import pytest
import torch
from PIL import Image, ImageOps

from tpc_lightning.base.errors import InputError, TPCWarning
from tpc_lightning.reading import find_sequences, read_clip, read_sequence

pytestmark = pytest.mark.filterwarnings("error")

NOISE = np.random.default_rng(0).integers(0, 256, (12, 6, 8, 3), dtype=np.uint8)
GREY = NOISE[..., 0]


def as_frames(pixels):
    levels = torch.from_numpy(pixels.astype(np.float32)).reshape(*pixels.shape[:3], -1)
    return levels.permute(0, 3, 1, 2) / np.iinfo(pixels.dtype).max


def save(path, *frames, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    first, *rest = (Image.fromarray(pixels) for pixels in frames)
    first.save(path, **options, **({"save_all": True, "append_images": rest} if rest else {}))
    return path


@pytest.mark.parametrize("suffix", ["gif", "tif", "png", "webp"])
def test_animations_and_pages(tmp_path, suffix):
    path = save(tmp_path / f"a.{suffix}", *NOISE, duration=50, lossless=True)
    clip = read_clip(path)
    assert torch.equal(clip.frames, as_frames(NOISE))
    assert (clip.known, clip.fps) == (None, None if suffix == "tif" else 20)
    assert torch.equal(read_sequence(path, 2, start=3, stride=5), as_frames(NOISE[[3, 8]]))
    with pytest.raises(InputError, match="12 frames but length is 20"):
        read_sequence(path, 20)


@pytest.mark.parametrize("suffix", ["gif", "tif", "png", "webp"])
def test_cut_off_animation_is_refused(tmp_path, suffix):
    warnings.simplefilter("ignore")  # a warning from Pillow must not stand in for the refusal
    path = save(tmp_path / f"a.{suffix}", *NOISE[:4])
    content = path.read_bytes()
    for size in range(0, len(content) - 40, 11):
        path.write_bytes(content[:size])
        if suffix == "gif" and content[size - 1 : size + 1] in (b"\0,", b"\0!"):
            continue  # indistinguishable from a shorter GIF with no closing byte
        with pytest.raises(InputError, match=f"a.{suffix} is .*cut off"):
            read_sequence(path)


def test_a_gif_may_lack_its_closing_byte(tmp_path):
    path = save(tmp_path / "a.gif", *NOISE)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.warns(TPCWarning, match="may be cut off"):
        assert torch.equal(read_sequence(path), as_frames(NOISE))


def test_a_phone_photo_with_a_preview_is_one_frame(tmp_path):
    path = save(tmp_path / "a.jpg", NOISE[0], NOISE[1, :3], format="MPO")
    assert read_sequence(path).shape == (1, 3, 6, 8)


def test_grey_palette_bilevel_and_cmyk(tmp_path):
    assert torch.equal(read_sequence(save(tmp_path / "grey.png", GREY[0])), as_frames(GREY[:1]))
    assert torch.equal(read_sequence(save(tmp_path / "bit.png", GREY[0] > 99))[0], torch.tensor(GREY[:1] > 99))
    Image.fromarray(NOISE[0]).quantize().save(tmp_path / "palette.png")
    Image.fromarray(NOISE[0]).convert("CMYK").save(tmp_path / "cmyk.tif")
    for name in ("palette.png", "cmyk.tif"):
        assert torch.equal(read_sequence(tmp_path / name), as_frames(NOISE[:1]))


def test_channels_convert(tmp_path):
    grey = as_frames(GREY[:1])
    assert torch.equal(read_sequence(save(tmp_path / "a.png", GREY[0]), channels=3), grey.expand(1, 3, 6, 8))
    primaries = save(tmp_path / "b.png", 255 * np.eye(3, dtype=np.uint8)[None])
    assert torch.equal(read_sequence(primaries, channels=1).flatten(), torch.tensor([76, 150, 29]) / 255)


@pytest.mark.parametrize(("suffix", "codec", "layout"), [("png", "png", "rgb48be"), ("tif", "tiff", "rgb48le")])
def test_sixteen_bits(tmp_path, suffix, codec, layout):
    deep = NOISE[:1].astype(np.uint16) * 251
    path = save(tmp_path / f"a.{suffix}", deep[0, ..., 0])
    assert torch.equal(read_sequence(path), as_frames(deep[..., 0]))
    encoder = av.CodecContext.create(codec, "w")
    encoder.height, encoder.width, encoder.pix_fmt = 6, 8, layout
    packets = encoder.encode(av.VideoFrame.from_ndarray(deep[0], format="rgb48le")) + encoder.encode(None)
    path.write_bytes(bytes(packets[0]))
    assert torch.equal(read_sequence(path), as_frames(deep))


def test_float_tiff(tmp_path):
    values = GREY[0].astype(np.float32) / 300
    assert np.array_equal(read_sequence(save(tmp_path / "a.tif", values))[0, 0], values)
    assert np.array_equal(read_sequence(save(tmp_path / "a.tif", values * 300))[0, 0], values * 300)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    for name in ("a.jpg", "a.png"):
        with Image.open(save(tmp_path / name, NOISE[0], exif=exif)) as image:
            upright = as_frames(np.asarray(ImageOps.exif_transpose(image))[None])
        assert torch.equal(read_sequence(tmp_path / name), upright)
    pages = save(tmp_path / "a.tif", NOISE[0], NOISE[0], exif=exif)
    assert torch.equal(read_sequence(pages), upright.expand(2, -1, -1, -1))


@pytest.mark.parametrize("channels", [1, 3])
def test_transparent_pixels_are_black_and_unknown(tmp_path, channels):
    pixels = np.full((8, 8, channels + 1), 200, np.uint8)
    pixels[..., -1] = 255
    assert read_clip(save(tmp_path / "a.png", pixels)).known is None
    pixels[0, :2, -1] = 0, 51
    clip = read_clip(save(tmp_path / "a.png", pixels))
    assert clip.frames.shape == clip.known.shape == (1, channels, 8, 8)
    assert torch.equal(clip.frames[0, 0, 0, :3], torch.tensor([0, 40, 200]) / 255)
    assert (~clip.known[0, -1]).nonzero().tolist() == [[0, 0], [0, 1]]


@pytest.mark.parametrize("resolution", [3, (5, 4), 20])
def test_known_pixels_survive_a_resize_exactly(tmp_path, resolution):
    alpha = np.full((6, 8), 255, np.uint8)
    alpha[1, 2] = 0
    cue = read_clip(save(tmp_path / "cue.png", np.dstack([NOISE[0], alpha])), resolution=resolution)
    whole = read_sequence(save(tmp_path / "whole.png", NOISE[0]), resolution=resolution)
    assert cue.known.any() and not cue.known.all()
    assert torch.equal(cue.frames[cue.known], whole[cue.known])


@pytest.mark.parametrize("name", ["a.png", "a.gif"])
def test_a_transparent_palette_entry(tmp_path, name):
    image = Image.fromarray(NOISE[0]).quantize()
    image.save(tmp_path / name, transparency=image.getpixel((0, 0)))
    assert (~read_clip(tmp_path / name).known[0, 0]).nonzero().tolist() == [[0, 0]]


def test_resolution(tmp_path):
    stripes = np.tile(np.array([0, 200], np.uint8), (100, 200))
    path = save(tmp_path / "a.png", stripes)
    assert (read_sequence(path, resolution=(3, 9)) * 255 - 100).abs().max() <= 1
    with pytest.warns(TPCWarning, match="from 100 x 400 to 32 x 128"):
        assert read_sequence(path, resolution="auto").shape == (1, 1, 32, 128)
    assert torch.equal(read_sequence(save(path, NOISE[0]), resolution="auto"), as_frames(NOISE[:1]))


@pytest.mark.parametrize(
    "setting",
    [
        {"resolution": 0},
        {"resolution": "64"},
        {"resolution": (1, 2, 3)},
        {"resolution": 2.5},
        {"length": 0},
        {"start": -1},
        {"stride": 0},
        {"channels": 4},
        {"columns": ["x"]},
        {"key": "x"},
    ],
)
def test_bad_settings_are_named(tmp_path, setting):
    with pytest.raises(InputError, match=f"^{next(iter(setting))} "):
        read_sequence(save(tmp_path / "a.png", NOISE[0]), **setting)


def test_a_folder_of_frames_as_people_have_it(tmp_path):
    folder = tmp_path / "-vidéo [1]"
    for index, pixels in enumerate(NOISE):
        save(folder / f"Frame{index}.{('png', 'PNG', 'Tif', 'gif')[index % 4]}", pixels)
    for stray in (".DS_Store", "._Frame1.png", "Thumbs.db", "desktop.ini", "README.txt"):
        (folder / stray).write_bytes(b"\0stray")
    save(folder / ".ipynb_checkpoints/Frame1.png", NOISE[0])
    assert find_sequences(folder) == [folder]
    assert torch.equal(read_sequence(folder), as_frames(NOISE))
    (folder / "notes.txt").write_text("take 2")
    (folder / "Frame12.heic").touch()
    with pytest.warns(TPCWarning, match=r"left out Frame12\.heic, notes\.txt"):
        assert torch.equal(read_sequence(folder, start=9), as_frames(NOISE[9:]))


def test_a_folder_of_grey_and_colour_is_colour(tmp_path):
    save(tmp_path / "1.png", GREY[0])
    save(tmp_path / "2.png", NOISE[1])
    assert torch.equal(read_sequence(tmp_path), as_frames(np.stack([np.dstack([GREY[0]] * 3), NOISE[1]])))


def test_mixed_sizes_need_a_resolution(tmp_path):
    save(tmp_path / "1.png", NOISE[0])
    save(tmp_path / "2.png", NOISE[0, :4])
    with pytest.raises(InputError, match=r"1\.png is 6 x 8 but 2\.png is 4 x 8"):
        read_sequence(tmp_path)
    assert read_sequence(tmp_path, resolution=4).shape == (2, 3, 4, 4)


def test_folders_of_clips(tmp_path):
    save(tmp_path / "clip10/1.png", NOISE[0])
    save(tmp_path / "clip2.gif", *NOISE)
    (tmp_path / "clip1.MP4").touch()
    (tmp_path / "empty").mkdir()
    nested = save(tmp_path / "more/a.tif", *NOISE)
    clips = [tmp_path / "clip1.MP4", tmp_path / "clip2.gif", tmp_path / "clip10", nested]
    assert find_sequences(str(tmp_path)) == clips
    assert find_sequences([nested, tmp_path]) == [nested, *clips]
    with pytest.raises(InputError, match="folder of clips"):
        read_sequence(tmp_path)


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([], "holds no frames or clips"),
        (["a.png", "b.mp4"], r"mixes single images \(a.png\) with clips \(b.mp4\)"),
        (["a.csv", "b.mp4"], r"mixes tables \(a.csv\) with pictures \(b.mp4\)"),
    ],
)
def test_unclear_folders_are_refused(tmp_path, names, cause):
    for name in names:
        save(tmp_path / name, NOISE[0], format="PNG")
    with pytest.raises(InputError, match=cause):
        find_sequences(tmp_path)


@pytest.mark.parametrize("read", [find_sequences, read_sequence])
def test_paths_that_are_no_sequence(tmp_path, read):
    (tmp_path / "a.docx").touch()
    for path, cause in ((tmp_path / "a.docx", "not a kind of file"), (tmp_path / "b.mp4", "does not exist")):
        with pytest.raises(InputError, match=f"{path.name} .*{cause}"):
            read(path)
    for nothing in (None, "", []):
        with pytest.raises(InputError, match="path"):
            read(nothing)
