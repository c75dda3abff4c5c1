import re
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from retinobids.core.errors import InputError, MissingInputError
from retinobids.io.formats.apertures import read_apertures
from retinobids.io.protocol.blocks import StimulusBuilder, require_complete
from retinobids.io.protocol.reader import find_protocol, read_protocol
from retinobids.retinotopy.stimulus.blocks import Ring, Wedge
from tests.support.small_datasets import PROTOCOL, write_image, write_protocol

WEDGE = Wedge(period_s=32, onset_s=8, direction="ccw", start_angle_deg=90)
RING = Ring(period_s=32, onset_s=8, direction="expanding", eccentricity_deg=(0.2, 8.5), scale="log")


def stimulus(folder, text, **entities):
    protocol = read_protocol(write_protocol(folder, text))
    description = protocol.describe({"sub": "01", **entities})
    if description is None:
        return None
    require_complete(protocol, {"the run": description})
    return StimulusBuilder(protocol, folder).build("the run", description, 2.0, 5)


def both(folder, text):
    return stimulus(folder, text, task="wedge", run="1") + stimulus(folder, text, task="ring")


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        (PROTOCOL, PROTOCOL),
        (PROTOCOL, PROTOCOL.upper()),
        (PROTOCOL, "\ufeff" + PROTOCOL.replace("\n", "\r\n")),
        ("ccw", "counter-clockwise"),
        ("ccw", "Anticlockwise"),
        ("ccw", "counter clockwise"),
        ("expanding", "outward"),
        ("log", "logarithmic"),
        ("32", "32 s"),
        ("32", '"32s"'),
        ("32", "32000 ms"),
        ("32", "32,0"),
        ("90", "90°"),
        ("90", "up"),
        ("period_s", "Period-S"),
        ("[0.2, 8.5]", "0.2-8.5"),
        ("[0.2, 8.5]", "0.2 to 8.5 deg"),
        ("[0.2, 8.5]", "(0.2, 8.5)"),
        ("[0.2, 8.5]", "[.2 deg, 8.5°]"),
        ("{task: wedge}", "{task: task-wedge, run: 01}"),
        ("{task: wedge}", "{task: [other, wedge], subject: sub-01, acq: null}"),
        ("{task: wedge}", "{task: 'wed*'}"),
    ],
    ids=lambda text: text[:20],
)
def test_spellings_give_the_same_stimulus(tmp_path, clean, typed):
    assert both(tmp_path, PROTOCOL.replace(clean, typed)) == (WEDGE, RING)


@pytest.mark.parametrize(
    ("clean", "typed", "said"),
    [
        ("    start_angle_deg: 90\n", "", "gives no `start_angle_deg`"),
        ("    direction: ccw\n", "", "gives no `direction`"),
        ("    scale: log\n", "", "gives no `scale`"),
        ("    stimulus: ring\n", "", "gives no `stimulus`"),
        ("[0.2, 8.5]", "[TODO, TODO]", "gives no `eccentricity_deg`"),
        ("onset_s: 8", "onset_s: TODO", "gives no `onset_s`"),
        ("period_s", "period", "'period' is unknown here. Did you mean 'period_s'"),
        ("task: ring", "tsak: ring", "Did you mean 'task'"),
        ("{task: ring}", "{task:ring}", "space after the colon"),
        ("onset_s: 8", "onset_s: 8\n  ONSET_S: 9", "'onset_s' is repeated"),
        ("defaults:\n  period_s: 32\n  ", "period_s: 32\n", "belongs under `defaults`"),
        ("ccw", "clokwise", "Available: ccw, contracting, cw, expanding"),
        ("ccw", "expanding", "Give ccw or cw"),
        ("32", "-32", "`period_s` cannot be '-32'"),
        ("32", "32000", "from 2 to 1000"),
        ("32", "16 TR", "time in seconds"),
        ("32", ".nan", "time in seconds"),
        ("32", "27,300", "decimals or thousands"),
        ("[0.2, 8.5]", "[0,2, 8,5]", "decimal points"),
        ("[0.2, 8.5]", "8.5", "two radii"),
        ("[0.2, 8.5]", "[8.5, 0.2]", "innermost radius first"),
        ("[0.2, 8.5]", "[0, 8.5]", "cannot start at 0"),
        ("scale: log", "scale: log\n    wedges: 2", "`wedges` has no meaning"),
        ("ccw", "ccw\n    wedges: 1.5", "whole number"),
        ("ccw", "ccw\n    wedges: 2\n    span_deg: 270", "cannot exceed 180"),
        ("ccw", "ccw\n    gap_s: 32", "not shorter than"),
        ("- match: {task: ring}\n    ", "- ", "entry 2: it has no `match`"),
        (PROTOCOL, "", "describes no runs"),
        (PROTOCOL, "preset: ibx", "Did you mean 'ibc'"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_name_the_key(tmp_path, clean, typed, said):
    with pytest.raises(InputError, match=said) as caught:
        both(tmp_path, PROTOCOL.replace(clean, typed))
    assert caught.value.exit_status == 65


def test_later_entries_override_without_claiming_other_runs(tmp_path):
    text = PROTOCOL + "  - {match: {ses: 2}, onset_s: -4}\n  - {match: {run: 3}, stimulus: none}\n"
    assert stimulus(tmp_path, text, task="ring", ses="02")[0].onset_s == -4
    assert stimulus(tmp_path, text, task="ring", ses="01")[0].onset_s == 8
    assert stimulus(tmp_path, text, task="rest", ses="02") is None
    assert stimulus(tmp_path, text, task="ring", run="03") is None


BLOCKS = """
defaults: {period_s: 32, onset_s: 8, eccentricity_deg: [0.2, 8.5], scale: log, start_angle_deg: 90}
runs:
  - match: {}
    stimulus: wedge
    blocks:
"""


def test_blocks_follow_or_accompany_each_other(tmp_path):
    text = BLOCKS + (
        "      - {direction: ccw, cycles: 4, span_deg: 180}\n"
        "      - {direction: cw, onset_s: 136}\n"
        "      - {stimulus: ring, direction: contracting, period_s: 24, gap_s: 4}\n"
    )
    first, second, ring = stimulus(tmp_path, text, task="any")
    assert (first.end_s, first.travel_deg, second.onset_s, second.sense) == (136, 180, 136, -1)
    assert (ring.onset_s, ring.period_s, ring.moving_share) == (8, 24, pytest.approx(5 / 6))


@pytest.mark.parametrize(
    ("second", "said"),
    [("direction: cw", "overlap in time"), ("stimulus: ring, direction: in", "told apart")],
)
def test_blocks_that_cannot_be_separated_are_refused(tmp_path, second, said):
    with pytest.raises(InputError, match=said):
        stimulus(tmp_path, BLOCKS + f"      - {{direction: ccw}}\n      - {{{second}}}", task="a")


def test_a_preset_asks_for_the_rest_and_its_own_lines_complete_it(tmp_path):
    preset = read_protocol(find_protocol(tmp_path, "StudyForrest"))
    with pytest.raises(InputError, match="start_angle_deg") as caught:
        require_complete(preset, {"run": preset.describe({"task": "retmapclw"})})
    text = caught.value.remedy.split("\n\n")[1].replace("TODO", "45")
    expected = Wedge(period_s=32, onset_s=4, cycles=5, direction="cw", start_angle_deg=45)
    assert stimulus(tmp_path, text, task="retmapclw") == (expected,)
    with pytest.raises(MissingInputError, match="Did you mean 'studyforrest'"):
        find_protocol(tmp_path, "studyforest")


def movie(shape=(5, 4, 6)):
    """Frame k lights one pixel of the top row, k pixels from the left."""
    frames = np.zeros(shape, np.uint8)
    frames[np.arange(shape[0]), 0, np.arange(shape[0]) % shape[2]] = 1
    return frames


def save_hdf5_mat(path, frames):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        file["stim"] = frames.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.npy", lambda path, m: np.save(path, m.astype(bool))),
        ("a.npy", lambda path, m: np.save(path, m * 255)),
        ("a.npz", lambda path, m: np.savez(path, design=m, times=np.arange(5))),
        ("a.mat", lambda path, m: savemat(path, {"stim": m.transpose(1, 2, 0), "tr": 2})),
        ("a.mat", lambda path, m: save_hdf5_mat(path, m.transpose(1, 2, 0))),
        ("a.nii.gz", write_image),
        ("a.nii.gz", lambda path, m: write_image(path, m.transpose(1, 2, 0)[:, :, None])),
    ],
)
def test_non_square_apertures_keep_their_orientation_in_every_format(tmp_path, name, save):
    (tmp_path / "stimuli").mkdir()
    save(tmp_path / "stimuli" / name, movie())
    text = f"runs: [{{match: {{}}, stimulus: apertures, file: stimuli/{name}, width_deg: 18}}]"
    (block,) = stimulus(tmp_path, text, task="bars")
    np.testing.assert_array_equal(block.frames, movie())
    assert (block.width_deg, block.frame_s, block.onset_s) == (18, 2, 0)


def test_the_time_axis_is_asked_for_when_the_shape_does_not_show_it(tmp_path):
    savemat(tmp_path / "a.mat", {"stim": movie().transpose(1, 2, 0)})
    with pytest.raises(InputError, match="time_axis"):
        read_apertures(tmp_path / "a.mat")
    np.testing.assert_array_equal(read_apertures(tmp_path / "a.mat", None, "last")[0], movie())


@pytest.mark.parametrize(
    ("arrays", "said"),
    [
        ({"a": movie(), "b": movie()}, "Name the apertures with `variable`"),
        ({"a": movie() * 0}, "from 0 to 0"),
        ({"a": movie() * np.nan}, "from nan"),
        ({"a": movie() + 127}, "the pictures"),
        ({"a": movie().astype(object)}, "cannot be read"),
    ],
)
def test_unusable_apertures_are_refused(tmp_path, arrays, said):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=said):
        read_apertures(tmp_path / "a.npz")


def test_a_damaged_array_header_is_named(tmp_path):
    np.save(tmp_path / "a.npy", movie())
    (tmp_path / "b.npy").write_bytes((tmp_path / "a.npy").read_bytes().replace(b"}", b"(", 1))
    with pytest.raises(InputError, match=r"b\.npy: it cannot be read"):
        read_apertures(tmp_path / "b.npy")


def test_bars_are_drawn_from_their_description(tmp_path):
    text = (
        "runs: [{match: {}, stimulus: bars, radius_deg: 8, bar_width_deg: 2, steps: 4,"
        " step_s: 1.5, directions_deg: [down, blank]}]"
    )
    (block,) = stimulus(tmp_path, text, task="bars")
    assert (len(block.frames), block.width_deg, block.frame_s) == (8, 16, 1.5)
    rows = [np.nonzero(frame)[0].mean() / len(frame) for frame in block.frames[:4]]
    np.testing.assert_allclose(rows, [0.125, 0.375, 0.625, 0.875], atol=0.01)
    assert not block.frames[4:].any()
    with pytest.raises(InputError, match="18,000 bar positions"):
        stimulus(tmp_path, text.replace("steps: 4", "steps: 9000"), task="bars")


def test_the_manuals_examples_make_one_valid_protocol(tmp_path):
    manual = (Path(__file__).parents[3] / "docs" / "protocol.md").read_text()
    text = "".join(re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL))
    assert [block.onset_s for block in stimulus(tmp_path, text, task="reversing")] == [8, 152]
    assert [block.end_s for block in stimulus(tmp_path, text, task="together")] == [296, 296]
    assert stimulus(tmp_path, text, task="ringexp", sub="03", ses="02")[0].onset_s == 10
