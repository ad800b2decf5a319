"""`SparseTPC`: one showing, no forgetting, any cue, and several futures."""

import warnings

import pytest
import torch

import tpc_lightning as tpc
from tpc_lightning.datamodules import MNISTDataModule
from tpc_lightning.experiments.paper.later.sparse_tasks import WORDS
from tpc_lightning.models.sparse import inference
from tpc_lightning.models.sparse.codes import Shown


def learned(*sequences, **settings):
    memory = tpc.SparseTPC(sequences[0].shape[1:], **settings)
    for sequence in sequences:
        tpc.memorize(memory, sequence)
    return memory


def errors(memory, pieces, cue_frames=1, **options):
    frames = tpc.recall(memory, pieces, cue_frames=cue_frames, **options).frames
    return (frames - pieces)[:, cue_frames:].square().flatten(1).mean(1)


def patterns(count):
    """Five of 100 values are on."""
    return (torch.rand(count, 100).argsort(-1) < 5).float()


def overlap_score(got, wanted):
    both, chance = (got * wanted).sum(-1), 0.05**2 / (0.1 - 0.05**2)
    return (float((both / ((got + wanted).sum(-1) - both)).mean()) - chance) / (1 - chance)


def test_the_weights_are_the_ridge_regression_on_the_codes():
    sequences, memory = torch.rand(3, 6, 5, dtype=torch.float64), tpc.SparseTPC((5,), 40, 4).double()
    for sequence in *sequences, sequences[0]:
        tpc.memorize(memory, sequence, ridge=1e-6)
    shown = sequences[[0, 1, 2, 0]]
    codes = tpc.trace(memory, shown).activities[0]
    successors, rows = torch.cat([codes[:, 1:], 0 * codes[:, :1]], 1), codes.flatten(0, 1)
    inverse = torch.linalg.inv(rows.T @ rows + 1e-6 * torch.eye(40, dtype=torch.float64))
    expected = [1e-6 * inverse, *(inverse @ rows.T @ one.flatten(0, 1) for one in (shown, successors))]
    weights = memory.weights
    assert (rows.sum(-1) == 4).all()
    torch.testing.assert_close([weights.lateral, weights.readout, weights.recurrent], expected, atol=1e-7, rtol=0)


def test_it_grows_keeps_every_sequence_and_starts_from_any_frame():
    sequences = torch.rand(5, 70, 200)
    memory = learned(*sequences)
    assert len(memory.weights.widths) > 1
    assert errors(memory, sequences).max() < 1e-12
    pieces = sequences[:, 31:40]
    for cue in {}, {"noise": 0.1}, {"mask": 0.3}, {"noise": 0.1, "mode": "online"}:
        assert errors(memory, pieces, **cue).max() < 1e-12, cue


def test_a_frame_that_is_a_blend_of_others_is_still_a_cue():
    points = torch.randn(200, 2)
    assert errors(learned(points), points[5:].unfold(0, 5, 30).mT).max() < 1e-12


@pytest.mark.parametrize("noise", [0.01, 0.3])
def test_a_cues_noise_is_estimated_from_the_cue(noise):
    frames = torch.rand(60, 900)
    solver = learned(frames).weights.derived(inference.from_frames)
    estimated = solver.noise(frames[:9] + noise * torch.randn(9, 900)).variance.sqrt()
    assert estimated.tolist() == pytest.approx([noise] * 9, rel=0.1)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_prefix_tells_equal_frames_apart(noise):
    symbols = torch.rand(8, 60)
    sequence = symbols[torch.tensor([1, 0, 1, 2, 3, 4, 1, 2, 5, 6, 1, 7, 0])]
    pieces = torch.stack([sequence[1:6], sequence[5:10]])
    memory = learned(sequence)
    assert errors(memory, pieces, cue_frames=3, noise=noise).max() < 1e-12
    # The frame 1 also starts the sequence, and the frame after it rules that out.
    assert errors(memory, sequence[None, 10:], cue_frames=2, noise=noise) < 1e-12
    assert errors(memory, sequence[None], noise=noise) < 1e-12


def test_it_finds_its_place_after_a_jump_and_goes_on_through_gaps():
    frames = torch.rand(30, 50)
    memory, shown = learned(frames), torch.cat([frames[2:6], frames[20:27]])
    assert (tpc.trace(memory, shown).surprise[0] > 1e-12).nonzero().tolist() == [[3]]
    shown[6], shown[8, :40] = torch.nan, torch.nan
    torch.testing.assert_close(tpc.trace(memory, shown, gaps=True).predictions[0, 4:], frames[21:27])


def test_the_padding_of_unequal_lengths_is_not_searched_for(monkeypatch):
    sequences = [torch.rand(length, 20) for length in (3, 9)]
    monkeypatch.setattr(inference, "from_frames", None)
    assert tpc.recall(learned(*sequences), sequences, "online").mse < 1e-12


def test_past_its_end_a_sequence_holds_its_last_frame():
    frames = torch.rand(3, 20)
    torch.testing.assert_close(tpc.recall(learned(frames), frames[:1], steps=4).frames, frames[[0, 1, 2, 2, 2]])


@pytest.mark.parametrize("shared", [slice(0, 2), slice(1, 2)], ids=["a shared opening", "a shared middle"])
def test_two_futures_are_followed_as_often_as_they_were_seen_and_never_blended(shared):
    rare, common = torch.rand(2, 5, 30)
    common[shared] = rare[shared]
    memory, cue = learned(rare, common, common, common), rare[shared.start : shared.start + 1]
    drawn = tpc.recall(memory, cue.expand(400, -1, -1), steps=4 - shared.start, sample=True).frames
    takes = [(drawn - one[shared.start :]).abs().amax((1, 2)) < 1e-5 for one in (rare, common)]
    assert (takes[0] ^ takes[1]).all()
    assert float(takes[0].float().mean()) == pytest.approx(0.25, abs=0.07)
    assert tpc.recall(memory, common[shared.start :]).mse < 1e-12


def test_the_future_that_is_seen_most_counts_over_all_places_of_a_frame():
    sequences = torch.rand(4, 3, 30)
    sequences[:, 1], sequences[1:, 2] = sequences[0, 1], sequences[1, 2]
    assert tpc.recall(learned(sequences[0], *sequences), sequences[1, 1:]).mse < 1e-12


def test_a_hundred_futures_of_one_frame_all_come_out():
    sequences = torch.rand(100, 3, 10)
    sequences[:, 0] = 0
    tpc.memorize(memory := tpc.SparseTPC((10,)), sequences)
    drawn = tpc.recall(memory, torch.zeros(1200, 1, 10), steps=1, sample=True).frames[:, 1]
    distances, nearest = torch.cdist(drawn.double(), sequences[:, 1].double()).min(1)
    assert distances.max() < 1e-4
    assert len(nearest.unique()) == 100


@pytest.mark.parametrize("settings", [{}, {"columns": True}])
def test_a_hundred_words_come_back_in_five_rounds(settings):
    letters = patterns(26)
    spelled = torch.stack([letters[[ord(letter) - ord("a") for letter in word]] for word in WORDS])
    tpc.memorize(memory := tpc.SparseTPC((100,), **settings), spelled, batch_size=25)
    drawn = tpc.recall(memory, spelled[:, :1].repeat(5, 1, 1), steps=3, sample=True).frames
    made = ["".join(chr(ord("a") + at) for at in row) for row in (drawn @ letters.T).argmax(-1).tolist()]
    assert set(made) <= set(WORDS)
    assert len(set(made)) >= 97


@pytest.mark.parametrize(("hidden", "length"), [(545, 1200), pytest.param(757, 2000, marks=pytest.mark.slow)])
def test_columns_with_a_large_ridge_hold_far_more_frames_than_units(hidden, length):
    frames, memory = patterns(length), tpc.SparseTPC((100,), hidden, columns=True)
    with pytest.warns(tpc.Caution, match="are full"):
        tpc.memorize(memory, frames, ridge=1.0)
    with warnings.catch_warnings(action="error"):
        recalled = tpc.recall(memory, frames).frames
    with pytest.warns(tpc.TPCWarning, match="only a sequence's clean first frame"):
        tpc.recall(memory, frames[7:9])
    assert memory.numbers_stored + (length == 1200) * hidden**2 <= 650_000
    assert (recalled.sum(-1) == 5).all()
    assert overlap_score(recalled[1:], frames[1:]) > 0.9


def test_a_fixed_size_says_when_it_is_full_and_loses_nothing():
    first, second, third = torch.rand(3, 42, 10)
    memory = learned(first, hidden=100)
    with pytest.warns(tpc.Caution, match="nearly full, with 84 frames in 100 units"):
        tpc.memorize(memory, second)
    with pytest.raises(tpc.InputError, match=r"full: its 100 units hold 84 frames.*42 new.*hidden to auto"):
        tpc.memorize(memory, third)
    tpc.memorize(memory, first)  # a repeat needs no room
    assert errors(memory, torch.stack([first, second])).max() < 1e-10
    tpc.memorize(memory := tpc.load(tpc.save(memory, "full.ckpt"), hidden="auto"), third)
    assert errors(memory, torch.stack([first, second, third])).max() < 1e-10


def test_a_stream_learns_what_memorize_does_and_foresees_what_it_has_seen():
    sequences = torch.rand(2, 6, 20)
    sequences[1, :2] = sequences[0, :2]
    stream = tpc.Stream(streamed := tpc.SparseTPC((20,), 80, seed=4), "lateral")
    for sequence in *sequences, sequences[1], sequences[1]:
        stream.reset()
        surprises = torch.stack([stream.step(frame).surprise for frame in sequence])
    assert surprises[1:].max() < 1e-12
    at_once = learned(*sequences[[0, 1, 1, 1]], hidden=80, seed=4)
    torch.testing.assert_close(streamed.weights.state_dict(), at_once.weights.state_dict())


def test_gaps_split_what_is_stored_in_memorize_and_in_a_stream():
    frames = torch.rand(9, 20)
    frames[0], frames[4, 3] = torch.nan, torch.nan
    with pytest.warns(tpc.TPCWarning, match="leaves out the 1 with some values missing"):
        tpc.memorize(memory := tpc.SparseTPC((20,)), frames, gaps=True)
    stream = tpc.Stream(streamed := tpc.SparseTPC((20,)), "lateral")
    for frame in frames:
        stream.step(frame)
    assert max(tpc.recall(one, [frames[1:4], frames[5:]]).mse for one in (memory, streamed)) < 1e-12


def test_a_checkpoint_holds_only_weights_and_none_of_their_rows_is_a_frame():
    frames = torch.rand(200, 30)
    memory = learned(frames)
    [width], state = memory.hidden_widths, memory.state_dict()
    assert {len(tensor) for tensor in state.values() if tensor.numel() > 5} == {width}
    assert torch.cosine_similarity((frames - 0.5)[:, None], state["weights.readout"], -1).max() < 0.95


def test_the_draws_of_codes_never_change():
    """A stored memory finds its repeats by them."""
    shown = Shown.of(torch.tensor([0.5, -0.0, 3]), 7, False)
    assert shown.code_after((1, 2, 3), 1000, 3) == (168, 231, 991)
    assert shown.signature()[:8].tolist() == [-1, -1, -1, -1, 1, 1, 1, -1]


def test_bad_settings_and_data_are_refused_with_the_fix():
    with pytest.raises(tpc.InputError, match="empty; memorize"):
        tpc.recall(tpc.SparseTPC((3,)), torch.rand(2, 3))
    with pytest.raises(tpc.InputError, match="is full"):
        tpc.memorize(refused := tpc.SparseTPC((3,), 24), torch.rand(30, 3))
    with pytest.raises(tpc.InputError, match="empty; memorize"):
        tpc.recall(refused, torch.rand(2, 3))
    with pytest.raises(tpc.InputError, match="too coarse"):
        tpc.recall(learned(torch.rand(2, 3)).half(), torch.rand(2, 3))
    with pytest.raises(tpc.InputError, match="columns is for frames of 0 and 1"):
        learned(torch.rand(2, 3), columns=True)
    with pytest.raises(tpc.InputError, match="same number of values on, but these have from 1 to 2"):
        learned(torch.tensor([[1.0, 0, 0], [0, 1, 1]]), columns=True)
    with pytest.warns(tpc.TPCWarning, match="rule has no effect on SparseTPC"):
        tpc.memorize(memory := tpc.SparseTPC((3,)), torch.rand(2, 3), rule="adam")
    with pytest.raises(tpc.InputError, match="active"):
        tpc.load(tpc.save(memory, "memory.ckpt"), active=5)


@pytest.mark.slow
def test_fifty_sequences_in_turn_are_all_kept():
    sequences, memory = patterns(500).view(50, 10, 100), tpc.SparseTPC((100,))
    for count, sequence in enumerate(sequences, 1):
        tpc.memorize(memory, sequence)
        so_far = sequences[:count] if count % 10 == 0 else sequences[count - 1 : count]
        assert overlap_score(tpc.recall(memory, so_far, snap="binary").frames[:, 1:], so_far[:, 1:]) > 0.99


@pytest.mark.slow
def test_digits_are_recalled_from_noisy_cues(shared):
    [digits] = MNISTDataModule(shared / "data", length=600, seed=0).stored
    pieces = torch.stack([digits[at : at + 21] for at in torch.randint(579, (40,))])
    assert (errors(learned(digits), pieces, noise=0.2) < 1e-7).sum() >= 36


@pytest.mark.slow
def test_six_clips_in_turn_are_recalled_from_anywhere_as_well_as_by_a_look_up(shared):
    clips = [tpc.read_sequence(path, resolution=64) for path in sorted(shared.glob("data/UCF-101/*/*.avi"))]
    memory, nearest = learned(*clips), tpc.Hopfield((3, 64, 64), "euclidean", "max")
    tpc.memorize(nearest, clips)
    pieces = torch.stack([clip[at : at + 21] for clip in clips for at in torch.randint(len(clip) - 20, (10,))])
    assert max(tpc.recall(memory, clip).mse for clip in clips) < 1e-9
    with warnings.catch_warnings(action="error"):
        assert errors(memory, pieces).max() < 1e-7
        ours, theirs = ((errors(one, pieces, noise=0.1) < 1e-7).sum() for one in (memory, nearest))
    assert ours >= 0.9 * theirs
