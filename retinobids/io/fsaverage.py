"""The spheres on which the template is written."""

from collections.abc import Sequence
from pathlib import Path

from retinobids.core.cortex import Hemi
from retinobids.core.errors import InputError
from retinobids.core.mesh import Mesh
from retinobids.io.cortices import read_sphere
from retinobids.io.freesurfer import find_template_spheres
from retinobids.io.fsaverage5 import read_fsaverage5
from retinobids.io.surfaces import read_surface


def load_template_spheres(subjects_folders: Sequence[Path]) -> tuple[dict[Hemi, Mesh], bool]:
    """Return fsaverage's spheres from a subjects folder and True, or fsaverage5's and False."""
    files = find_template_spheres(subjects_folders, "fsaverage")
    if files:
        return {hemi: _whole_sphere(path) for hemi, path in files.items()}, True
    cortices = read_fsaverage5().values()
    return {c.hemi: Mesh(c.sphere, c.white.faces) for c in cortices if c.sphere is not None}, False


def _whole_sphere(path: Path) -> Mesh:
    sphere = Mesh(read_sphere(path), read_surface(path).mesh.faces)
    if len(sphere.faces) != 2 * sphere.vertex_count - 4 or not sphere.face_areas.all():
        remedy = "Copy fsaverage from FreeSurfer again, or remove it to use fsaverage5."
        raise InputError(path, "it is not a whole sphere", remedy)
    return sphere
