import re
from pathlib import Path

import numpy as np
import pytest

from retinobids.core.errors import InputError, MissingInputError
from retinobids.io.protocol.blocks import StimulusBuilder, require_complete
from retinobids.io.protocol.reader import find_protocol, read_protocol
from retinobids.retinotopy.stimulus.blocks import Ring, Wedge
from tests.support.small_datasets import PROTOCOL, write_protocol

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
        ("32", "64 / 2 s"),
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
        ("start_angle_deg", "leading_edge_deg", "gives no `wedge_width_deg`"),
        ("ccw", "ccw\n    leading_edge_deg: 0\n    duty: 0.1", "say the same thing"),
        ("ccw", "ccw\n    wedge_width_deg: 180\n    wedges: 2", "whole path"),
        ("eccentricity_deg", "eccentricity_cm", "needs `distance_cm`"),
        ("32", "32/0", "time in seconds"),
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


@pytest.mark.parametrize(
    ("typed", "centre_deg", "duty"),
    [
        ("ccw\n    leading_edge_deg: 90\n    wedge_width_deg: 45", 67.5, 1 / 8),
        ("cw\n    leading_edge_deg: up\n    wedge_width_deg: 45\n    wedges: 2", 112.5, 1 / 4),
        ("cw\n    leading_edge_deg: 180\n    duty: 1/4", -135, 1 / 4),
    ],
)
def test_a_wedges_centre_lies_behind_its_leading_edge(tmp_path, typed, centre_deg, duty):
    text = PROTOCOL.replace("ccw\n    start_angle_deg: 90", typed)
    (wedge,) = stimulus(tmp_path, text, task="wedge")
    assert (wedge.start_angle_deg, wedge.duty) == (centre_deg, duty)


def test_lengths_on_the_screen_become_visual_angles(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(5, 32).reshape(5, 4, 8))
    text = """
    defaults: {distance_cm: 0.5 m, period_s: 32}
    runs:
    - {match: {task: a}, stimulus: ring, direction: in, scale: lin, eccentricity_cm: [0, 500 mm]}
    - {match: {task: b}, stimulus: apertures, file: a.npy, width_cm: 100}
    - {match: {task: c}, stimulus: apertures, file: a.npy, height_cm: 50}
    """
    assert stimulus(tmp_path, text, task="a")[0].eccentricity_deg == (0, 45)
    assert [stimulus(tmp_path, text, task=task)[0].width_deg for task in "bc"] == [90, 90]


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
