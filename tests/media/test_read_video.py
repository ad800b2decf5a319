import io
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from PIL import Image

from tpc_lightning.base.errors import InputError, TPCWarning
from tpc_lightning.reading import read_clip, read_sequence

NOISE = np.random.default_rng(0).integers(0, 256, (12, 16, 24, 3), dtype=np.uint8)
RAMP = np.stack([np.full((16, 24, 3), (20 * i, 200 - 10 * i, 60), np.uint8) for i in range(12)])


def as_frames(pixels):
    return torch.from_numpy(pixels.astype(np.float32)).permute(0, 3, 1, 2) / np.iinfo(pixels.dtype).max


def write(path, frames=NOISE, codec="png", layout="rgb24", *, times=None, prepare=None, **options):
    if (path.suffix, codec) == (".mkv", "png"):
        codec, layout = "ffv1", "bgr0"  # lossless too, and allowed in Matroska
    source = layout if frames.ndim == 3 else "rgba" if frames.shape[3] == 4 else "rgb24"
    with av.open(str(path), "w", options=options) as container:
        stream = container.add_stream(codec, rate=25)
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = layout
        if prepare:
            prepare(stream)
        for index, pixels in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(pixels, format=source)
            frame.pts, frame.time_base = times[index] if times else index, Fraction(1, 25)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("name", "codec", "layout"),
    [
        ("a.mp4", "libx264", "yuv420p"),
        ("a.mp4", "libx264", "yuv420p10le"),
        ("A.MOV", "mjpeg", "yuvj420p"),
        ("-café [1] 100%d.avi", "mpeg4", "yuv420p"),
        ("a.mkv", "ffv1", "yuv444p"),
        ("a.webm", "libvpx-vp9", "yuv420p"),
    ],
)
def test_usual_containers(tmp_path, name, codec, layout):
    clip = read_clip(write(tmp_path / name, RAMP, codec, layout))
    torch.testing.assert_close(clip.frames, as_frames(RAMP), atol=0.03, rtol=0)
    assert (clip.kind, clip.fps, clip.known, clip.columns) == ("image", 25, None, None)


@pytest.mark.parametrize("matrix", [1, 5])  # BT.709 and BT.601
@pytest.mark.parametrize("levels", [1, 2])  # limited and full range
def test_colour_tags_are_followed(tmp_path, matrix, levels):
    red, green, blue = 0.8, 0.2, 0.1
    kr, kb = (0.2126, 0.0722) if matrix == 1 else (0.299, 0.114)
    y = kr * red + (1 - kr - kb) * green + kb * blue
    black, luma, chroma = (16, 219, 224) if levels == 1 else (0, 255, 255)
    yuv = [black + luma * y, *(128 + chroma * (c - y) / (2 - 2 * k) for c, k in ((blue, kb), (red, kr)))]
    with av.open(str(tmp_path / "a.mkv"), "w") as container:
        stream = container.add_stream("ffv1", rate=25, width=16, height=16, pix_fmt="yuv444p")
        stream.codec_context.colorspace, stream.codec_context.color_range = matrix, levels
        planes = np.stack([np.full((16, 16), round(value), np.uint8) for value in yuv])
        container.mux(stream.encode(av.VideoFrame.from_ndarray(planes, format="yuv444p")))
        container.mux(stream.encode())
    pixel = read_sequence(tmp_path / "a.mkv")[0, :, 0, 0]
    assert pixel.tolist() == pytest.approx([red, green, blue], abs=0.01)


def test_start_stride_and_length(tmp_path):
    path = write(tmp_path / "walk.mov")
    clip = read_clip(path, 3, start=1, stride=4)
    assert torch.equal(clip.frames, as_frames(NOISE[1::4]))
    assert clip.fps == 25 / 4
    with pytest.raises(InputError, match=r"walk\.mov has 12 frames but length is 13"):
        read_sequence(path, 13)
    with pytest.raises(InputError, match="12 frames, 3 with start 1 and stride 4, but length is 4"):
        read_sequence(path, 4, start=1, stride=4)
    with pytest.raises(InputError, match="12 frames but start is 12"):
        read_sequence(path, start=12)


@pytest.mark.parametrize("resolution", [None, 7, (16, 24), (40, 9)])
@pytest.mark.parametrize("channels", [None, 1])
def test_a_video_frame_equals_its_png(tmp_path, resolution, channels):
    Image.fromarray(NOISE[0]).save(tmp_path / "cue.png")
    video = read_sequence(write(tmp_path / "a.mov"), resolution=resolution, channels=channels)
    assert torch.equal(video[:1], read_sequence(tmp_path / "cue.png", 1, resolution, channels=channels))
    assert torch.equal(video, (video * 255).round() / 255)


def test_grey_deep_and_transparent_video(tmp_path):
    grey = NOISE[..., 0].copy()
    deep = grey.astype(np.uint16) * 250
    for pixels, layout in ((grey, "gray"), (deep, "gray16le")):
        path = write(tmp_path / "grey.mkv", pixels, "ffv1", layout)
        assert torch.equal(read_sequence(path), as_frames(pixels[..., None]))
    opaque = NOISE[..., :1] > 100
    rgba = np.concatenate([NOISE, opaque * np.uint8(255)], -1)
    clip = read_clip(write(tmp_path / "alpha.mov", rgba, layout="rgba"))
    assert torch.equal(clip.frames, as_frames(NOISE * opaque))
    assert np.array_equal(clip.known[:, 2], opaque[..., 0])
    rgba[..., 3] = 255
    rgba[:, :, :8, 3] = 0
    known = read_clip(write(tmp_path / "alpha.webm", rgba, "libvpx-vp9", "yuva420p")).known
    assert not known[..., :8].any() and known[..., 8:].float().mean() > 0.5  # the codec is lossy


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_rotation_flag(tmp_path, turns, mirrored):
    if not hasattr(av.VideoStream, "set_display_rotation"):
        pytest.skip("this PyAV cannot write the flag")
    path = write(tmp_path / "a.mov", prepare=lambda s: s.set_display_rotation(90 * turns, hflip=mirrored))
    upright = np.rot90(NOISE, turns, axes=(1, 2))
    assert torch.equal(read_sequence(path), as_frames(upright[:, :, ::-1] if mirrored else upright))


@pytest.mark.parametrize("name", ["a.avi", "a.mov", "a.mkv"])
def test_variable_frame_rate(tmp_path, name):
    path = write(tmp_path / name, times=[i * i for i in range(12)])  # an AVI's header then counts 122
    assert torch.equal(read_sequence(path), as_frames(NOISE))


def test_an_edit_list_hides_frames_that_the_header_counts(tmp_path):
    path = write(tmp_path / "trimmed.mp4", RAMP, "libx264", "yuv420p", times=range(-3, 9))
    torch.testing.assert_close(read_sequence(path), as_frames(RAMP[3:]), atol=0.03, rtol=0)


def test_a_trailer_after_the_video_is_no_cut(tmp_path):
    for name in ("a.mov", "a.avi", "a.mkv"):
        path = write(tmp_path / name)
        path.write_bytes(path.read_bytes() + b"a phone's own metadata")
        assert torch.equal(read_sequence(path), as_frames(NOISE))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.avi", {}),
        ("a.mp4", {}),
        ("a.mp4", {"movflags": "faststart"}),
        ("a.mp4", {"movflags": "frag_keyframe+empty_moov"}),
        ("a.mkv", {}),
        ("a.mkv", {"live": "1"}),
    ],
)
def test_cut_off_video_is_refused(tmp_path, name, options):
    path = write(tmp_path / name, **options)
    assert torch.equal(read_sequence(path), as_frames(NOISE))
    content = path.read_bytes()
    for share in (0, 0.01, 0.3, 0.6, 0.9):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(InputError, match=f"{name} is .*cut off"):
            read_sequence(path)


def test_decoding_stops_at_the_last_wanted_frame(tmp_path):
    path = write(tmp_path / "a.mov")
    before, _, after = path.read_bytes().rpartition(b"\x89PNG")
    path.write_bytes(before + bytes(4) + after)
    assert torch.equal(read_sequence(path, 5), as_frames(NOISE[:5]))
    with pytest.raises(InputError, match=r"a\.mov is damaged after 11 frames"):
        read_sequence(path)


def test_sound_alone_is_refused(tmp_path):
    sound = io.BytesIO()
    with av.open(sound, "w", format="matroska") as container:
        stream = container.add_stream("pcm_s16le", rate=8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 800), np.int16), format="s16", layout="mono")
        frame.sample_rate = 8000
        container.mux(stream.encode(frame))
    (tmp_path / "a.mkv").write_bytes(sound.getvalue())
    with pytest.raises(InputError, match="no video track"):
        read_sequence(tmp_path / "a.mkv")


@pytest.mark.parametrize("name", ["stated.mov", "unstated.mkv"])
def test_size_limit(tmp_path, name):
    path, two_frames = write(tmp_path / name), 2 * 4 * NOISE[0].size
    with pytest.raises(InputError, match=f"{name} would take .* for 12 frames, over the limit"):
        read_sequence(path, max_bytes=two_frames)
    assert len(read_sequence(path, 2, max_bytes=two_frames)) == 2
    assert len(read_sequence(path, resolution=4, max_bytes=two_frames)) == 12


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("ApplyEyeMakeup", 164),
        ("BaseballPitch", 107),
        ("Basketball", 141),
        ("CliffDiving", 102),
        ("HeadMassage", 307),
        ("Shotput", 130),
    ],
)
def test_ucf101_clips_are_read_whole(shared, name, count):
    (path,) = (shared / "data/UCF-101" / name).glob("*.avi")
    with pytest.warns(TPCWarning, match="from 240 x 320 to 96 x 128"):
        assert read_sequence(path, resolution="auto").shape == (count, 3, 96, 128)


def test_awkward_real_files(shared, monkeypatch):
    monkeypatch.chdir(shared / "data/awkward")
    colours = torch.tensor([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, 0], [1, 1, 1]])
    torch.testing.assert_close(read_sequence("-video-with-dash-.mp4").flatten(1), colours, atol=0.02, rtol=0)
    for name, turns in (("video_90.mov", -1), ("video_180.mov", 2)):
        with av.open(name) as container:
            stored = np.stack([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])
        assert torch.equal(read_sequence(name), as_frames(np.rot90(stored, turns, axes=(1, 2))))
    white = read_sequence("unordered.mov")
    assert white.shape == (4, 3, 50, 50) and white.min() > 0.98
    assert len(read_sequence("no_duration.webm", resolution=8)) == 74
    assert read_sequence("circle.gif").shape == (30, 3, 128, 128)
    assert read_sequence("Portrait_6.jpg").shape == (1, 3, 1800, 1200)
    with pytest.raises(InputError, match=r"corrupted\.mp4 is damaged after \d+ frames"):
        read_sequence("corrupted.mp4", resolution=8)
