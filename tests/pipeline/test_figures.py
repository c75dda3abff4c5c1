"""`retinobids-figure` and its API, on results as the first release stored them."""

import re
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
import pytest
import trimesh
from matplotlib import colormaps
from PIL import Image

from retinobids import api
from retinobids.cli.figure import main
from retinobids.core.mesh import Mesh
from retinobids.report.drawing.scales import ANGLE_SCALE
from retinobids.report.publication.surfaces import Sheet, look_at

SVG = "{http://www.w3.org/2000/svg}"


def draw(output_dir, words, *more):
    given = [output_dir, "--participant-label", "01", "--dpi", 60, *words.split(), *more]
    return main(list(map(str, given)))


def places_of(colour, axes):
    """Return the columns and rows, counted upwards, of a panel's pixels of about this colour."""
    rgb = axes.images[0].get_array()[..., :3] / 255
    return np.nonzero(np.linalg.norm(rgb - colour[:3], axis=-1) < 0.1)[::-1]


def test_the_upper_field_lies_below_the_lower_in_both_hemispheres(released):
    figure = api.map_figure(released, "sub-01", areas=["V1"], inside_areas=True, dpi=40)
    for axes in figure.axes[:2]:
        upper, lower = (places_of(ANGLE_SCALE.rgba(np.array(a)), axes)[1] for a in (45.0, -45.0))
        assert upper.mean() + 10 < lower.mean()
        assert {text.get_text() for text in axes.texts} == {"V1"}


def test_own_maps_take_the_range_the_colours_and_the_threshold(released, tmp_path):
    labels = api.load_participant(released, "01").labels("L")
    values = np.select([labels == 1, labels > 1], [-6, 1], 0).astype("f4")
    path = tmp_path / "lh.t.mgz"
    nib.save(nib.MGHImage(values[:, None, None], np.eye(4)), path)
    chosen = {"hemis": "L", "colormap": "spring", "limits": (-12, 0), "dpi": 40}
    inside, beyond = np.array(colormaps["spring"]([0.5, 1.0]))
    everywhere = api.map_figure(released, "01", path, **chosen).axes[0]
    passed = api.map_figure(released, "01", path, thresholds={path: 3}, **chosen).axes[0]
    assert len(places_of(inside, passed)[0]) >= len(places_of(inside, everywhere)[0]) > 500
    assert len(places_of(beyond, everywhere)[0]) > 500
    assert len(places_of(beyond, passed)[0]) == 0


@pytest.mark.parametrize(("hemi", "front_is_right"), [("L", True), ("R", False)])
def test_a_view_is_not_mirrored_and_hides_the_far_side(hemi, front_is_right):
    ball = trimesh.creation.icosphere(3, 30)
    mesh, count = Mesh(ball.vertices, ball.faces), len(ball.vertices)
    panel = look_at(
        Sheet(hemi, mesh, np.arange(count), np.ones(count), False), "medial", np.zeros(count, bool)
    )
    front = panel.points[ball.vertices[:, 1].argmax()]
    assert (front[0] > 0) == front_is_right
    medial = ball.vertices[:, 0] / 30 * (1 if hemi == "L" else -1)
    near, far = (panel.outline(0.5 + side * medial - 0.6) for side in (1, -1))
    assert np.nanmean(np.linalg.norm(near, axis=1)) == pytest.approx(30 * 0.8, rel=0.03)
    assert np.isnan(far).all()


def test_files_have_the_size_asked_for_with_vector_borders_and_text(released, tmp_path):
    words = "--map eccentricity --width-mm 127 --title $x$<b>&"
    for kind in ("png", "svg", "pdf"):
        assert draw(released, words, "--out", tmp_path / f"figure.{kind}") == 0
    picture = Image.open(tmp_path / "figure.png")
    assert (picture.width, round(picture.info["dpi"][0])) == (300, 60)
    drawing = ElementTree.parse(tmp_path / "figure.svg").getroot()
    assert drawing.get("width") == "360pt"
    assert {"V1", "V2d", "10 mm", "$x$<b>&"} <= {text.text for text in drawing.iter(f"{SVG}text")}
    assert drawing.find(f".//{SVG}g[@id='R V1']/{SVG}path").get("d").count("L") > 10
    pdf = (tmp_path / "figure.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 360 ", pdf)
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


def test_only_our_own_unchanged_figure_is_replaced(released, tmp_path):
    out, words = tmp_path / "areas.png", "--map areas --surface inflated --hemi R --height-mm 50.8"
    assert draw(released, words, "--out", out) == draw(released, words, "--out", out) == 0
    assert Image.open(out).height == 120
    out.write_bytes(b"retouched")
    assert draw(released, words, "--out", out) == 73
    assert out.read_bytes() == b"retouched"
    assert draw(released, words, "--out", out, "--force") == 0


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--map eccentricty", 18, "Did you mean 'eccentricity'"),
        ("--map areasPredicted", 66, "no predicted areas"),
        ("--map lh.absent.mgz", 66, "no such file"),
        ("--area V9", 18, "no area named 'V9'"),
        ("--map snr --range 5 5", 64, "--range: it is no range"),
        ("--map snr delay --colormap hot", 64, "--colormap: it belongs to one map"),
        ("--colormap virdis", 64, "Did you mean 'viridis'"),
        ("--threshold snr high", 64, "--threshold: 'high' is not a number"),
        ("--view medial", 64, "--view: a flat map"),
        ("--width-mm 1000 --dpi 2400", 64, "--dpi: the figure would have more than"),
        ("--by age", 64, "--by belongs to a figure of curves"),
        ("--out figure.jpg", 64, "End it with .png or .svg or .pdf"),
    ],
)
def test_a_wrong_request_gets_one_message(released, monkeypatch, capsys, words, status, message):
    monkeypatch.chdir(released.parent)
    assert draw(released, f"--out figure.png {words}") == status
    assert message in " ".join(capsys.readouterr().err.split())
    assert not list(released.parent.glob("figure*"))
