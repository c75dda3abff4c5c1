"""Movies of where the stimulus was: .npy, .npz, .mat and NIfTI."""

import math
import zipfile
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib import format as npy

from retinobids.core.errors import InputError, suggestion
from retinobids.core.findings.finding import Finding
from retinobids.core.findings.protocol import APERTURE_AXES
from retinobids.io.formats import limits
from retinobids.io.formats.files import reading, require_file
from retinobids.io.formats.images import read_array

_KIND = "an aperture movie"
# NumPy parses its header as Python, and zipfile raises RuntimeError for what it cannot unpack.
_NUMPY_FAULTS = (SyntaxError, TokenError, TypeError, RuntimeError)


def read_apertures(
    path: Path,
    variable: str | None = None,
    time_axis: str | None = None,
    *,
    expected_frames: int | None = None,
) -> tuple[np.ndarray, list[Finding]]:
    """Return a movie as (frames, rows, columns) in [0, 1], with the first row at the top.

    A binary movie comes back as uint8, any other as float32.

    Parameters
    ----------
    variable
        The array's name in a .npz or .mat file that holds several.
    time_axis
        ``first`` or ``last``. Without it time is first, unless the shape shows that it is last.
    expected_frames
        The number of volumes, if there is one frame for each.
    """
    require_file(path)
    findings = []
    name = path.name.lower()
    if name.endswith((".nii", ".nii.gz")):
        movie = read_array(path)
    elif name.endswith(".npy"):
        with reading(path, _KIND, *_NUMPY_FAULTS):
            movie = np.load(path, mmap_mode="r")
        _check_size(path, movie.shape)
    elif name.endswith(".npz"):
        movie = _from_npz(path, variable)
    elif name.endswith(".mat"):
        movie = _from_mat(path, variable)
    else:
        raise InputError(path, "its format is unknown", "Give a .npy, .npz, .mat or .nii.gz file.")
    if movie.ndim == 4 and movie.shape[2] == 1 and movie.shape[3] > 1:
        time_axis = time_axis or "last"  # As NIfTI stores a series of single slices.
    if movie.ndim > 3:
        movie = movie.squeeze()
    if movie.ndim != 3 or min(movie.shape) < 2 or movie.dtype.kind not in "biuf":
        raise InputError(
            path,
            f"it holds {movie.dtype} values of shape {movie.shape}",
            "Save the apertures as numbers of shape (frames, rows, columns).",
        )
    if time_axis is None and _time_is_last(path, movie, expected_frames):
        time_axis = "last"
        message = f"{path.name} has the shape {movie.shape} and is read as (rows, columns, frames)."
        findings.append(APERTURE_AXES.found(message))
    return _scaled(path, np.moveaxis(movie, 2, 0) if time_axis == "last" else movie), findings


def _time_is_last(path: Path, movie: np.ndarray, expected_frames: int | None) -> bool:
    first, middle, last = movie.shape
    if first != middle == last or first == expected_frames != last:
        return False
    if last == expected_frames != first:
        return True
    from_numpy = path.suffix.lower() in (".npy", ".npz")
    if first == middle != last and not from_numpy:
        return True
    if from_numpy and not first == middle != last:
        return False
    raise InputError(
        path,
        f"its shape {movie.shape} does not show which axis is time",
        "Add `time_axis: first` or `time_axis: last` to the protocol.",
    )


def _scaled(path: Path, movie: np.ndarray) -> np.ndarray:
    low, high = float(movie.min()), float(movie.max())
    if not math.isfinite(low + high) or low < 0 or low == high:
        raise InputError(
            path,
            f"its values run from {low:g} to {high:g}",
            "Save 0 where the screen was blank and 1 where the stimulus was.",
        )
    if sum(np.count_nonzero(frame) for frame in movie) > 0.98 * movie.size:
        raise InputError(
            path,
            "hardly any pixel is 0, so it seems to hold the pictures and not their apertures",
            "Save 0 where the screen was blank and 1 where the stimulus was.",
        )
    binary = all(((frame == 0) | (frame == high)).all() for frame in movie)
    scaled = np.empty(movie.shape, np.uint8 if binary else np.float32)
    for index, frame in enumerate(movie):
        scaled[index] = frame != 0 if binary else frame / max(high, 1)
    return scaled


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    limits.check_limit(path, "values", math.prod(shape), limits.MAX_APERTURE_VALUES)


def _choose(path: Path, shapes: dict[str, tuple[int, ...]], variable: str | None) -> str:
    if variable is None:
        movies = [name for name, shape in shapes.items() if sum(n > 1 for n in shape) == 3]
        if len(movies) != 1:
            raise InputError(
                path,
                f"it holds {len(movies)} arrays with three axes",
                f"Name the apertures with `variable`. {suggestion('', movies or shapes)}",
            )
        variable = movies[0]
    if variable not in shapes:
        raise InputError(path, f"it has no variable {variable!r}", suggestion(variable, shapes))
    _check_size(path, shapes[variable])
    return variable


def _from_npz(path: Path, variable: str | None) -> np.ndarray:
    with reading(path, _KIND, *_NUMPY_FAULTS), zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            with archive.open(member) as stream:
                old = npy.read_magic(stream) == (1, 0)
                header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                shapes[member.removesuffix(".npy")] = header(stream)[0]
        with archive.open(_choose(path, shapes, variable) + ".npy") as stream:
            return npy.read_array(stream, allow_pickle=False)


def _from_mat(path: Path, variable: str | None) -> np.ndarray:
    from scipy.io import matlab

    with reading(path, _KIND, matlab.MatReadError, TypeError):
        if matlab.matfile_version(str(path))[0] == 2:
            return _from_hdf5(path, variable)
        shapes = {name: shape for name, shape, _ in matlab.whosmat(str(path))}
        variable = _choose(path, shapes, variable)
        return matlab.loadmat(str(path), variable_names=[variable])[variable]


def _from_hdf5(path: Path, variable: str | None) -> np.ndarray:
    import h5py

    with h5py.File(path, "r") as file:
        shapes = {name: item.shape for name, item in file.items() if isinstance(item, h5py.Dataset)}
        # MATLAB's version 7.3 stores the axes in reverse.
        return file[_choose(path, shapes, variable)][()].T
