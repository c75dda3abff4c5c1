"""Reading what a plan names into arrays."""

import numpy as np

from retinobids.core.cortex import HEMIS, Cortex, Hemi
from retinobids.core.errors import InputError
from retinobids.core.findings import Finding
from retinobids.core.visual_field import VisualFieldMap
from retinobids.core.volume import Volume
from retinobids.io.conventions import find_convention
from retinobids.io.cortices import read_cortices
from retinobids.io.images import read_array, read_header, read_volume
from retinobids.io.imported_maps import read_field_map
from retinobids.pipeline.options import Options
from retinobids.pipeline.plan import Plan, PlannedRun
from retinobids.pipeline.surface_placement import place_on_t1w

# Of grey matter at 3 T. Weights change slowly with it, so other field strengths lose little.
_T2_STAR_S = 0.04
_MANY_GAPS = 0.01


def load_t1w(plan: Plan) -> Volume | None:
    """Return the participant's T1w, if there is one."""
    if plan.t1w is None:
        return None
    image = read_volume(plan.t1w)
    if image.data.ndim == 4:
        raise InputError(
            plan.t1w,
            f"it holds {image.data.shape[3]} volumes",
            "Give a T1w with one volume, such as their mean.",
        )
    return image


def load_cortices(plan: Plan) -> tuple[dict[Hemi, Cortex], list[Finding]]:
    """Return the plan's surfaces in the T1w's scanner RAS, having checked that they fit it."""
    if plan.surfaces is None:
        raise ValueError("this plan has no surfaces to load; they must be built")
    stored = read_cortices(plan.surfaces)
    cortices, findings = place_on_t1w(plan, stored, load_t1w(plan))
    return cortices, [*stored.findings, *findings]


def load_raw_run(run: PlannedRun) -> tuple[Volume, list[Finding]]:
    """Return a run as finite float32, with its echoes combined."""
    header = read_header(run.path)
    data = read_array(run.path).reshape(header.shape, order="F")
    if len(run.echoes) > 1:
        # One weight for all voxels, since a map of weights would not move with the head.
        times_s = np.array([echo.metadata["EchoTime"] for echo in run.echoes])
        weights = times_s * np.exp(-times_s / _T2_STAR_S)
        weights = (weights / weights.sum()).astype(np.float32)
        data *= weights[0]
        for echo, weight in zip(run.echoes[1:], weights[1:], strict=True):
            other = read_array(echo.path).reshape(header.shape, order="F")
            other *= weight
            data += other
    findings = fill_gaps(data.reshape(-1, data.shape[3], order="F"), run, empty=0.0)
    if not any((data[..., index] != data[..., 0]).any() for index in range(1, data.shape[3])):
        raise InputError(run.path, "all its volumes are the same", "Convert it again.")
    return Volume(data, header.affine), findings


def fill_gaps(series: np.ndarray, run: PlannedRun, *, empty: float) -> list[Finding]:
    """Interpolate over NaN and infinity in (units, volumes), in place.

    A unit that lacks more than half of its volumes is set to `empty`.
    """
    gaps = np.zeros(len(series), np.int32)
    for volume in series.T:
        gaps += ~np.isfinite(volume)
    if not gaps.any():
        return []
    lost = gaps > series.shape[1] / 2
    if lost.all():
        raise InputError(run.path, "most of its values are NaN", "Convert it again.")
    series[lost] = empty
    volumes = np.arange(series.shape[1])
    for unit in np.flatnonzero((gaps > 0) & ~lost):
        known = np.isfinite(series[unit])
        series[unit] = np.interp(volumes, volumes[known], series[unit, known])
    filled = int(gaps[~lost].sum())
    message = (
        f"{run.path.name} holds NaN or infinity: {lost.sum():,} voxels have no data, and "
        f"{filled:,} single values were interpolated in time."
    )
    if filled > _MANY_GAPS * (~lost).sum() * series.shape[1]:
        return [Finding("nan-voxels", f"{message} Check how the file was made.")]
    return [Finding("nan-voxels", message, "note")]


def load_maps(
    plan: Plan, cortices: dict[Hemi, Cortex], options: Options
) -> tuple[dict[Hemi, VisualFieldMap], list[Finding]]:
    """Return the imported maps of both hemispheres; one that has none is NaN throughout."""
    convention = find_convention(options.angle_convention)
    maps, findings = {}, []
    for hemi in HEMIS:
        count = cortices[hemi].white.vertex_count
        if hemi in plan.map_files:
            maps[hemi], remarks = read_field_map(plan.map_files[hemi], hemi, count, convention)
            findings += remarks
        else:
            maps[hemi] = VisualFieldMap(
                np.full(count, np.nan), np.full(count, np.nan), np.zeros(count)
            )
        if not maps[hemi].valid.any():
            message = f"--maps-dir holds no estimate for hemisphere {hemi}, so it gets no areas."
            findings.append(Finding("hemisphere-without-maps", message))
    if not any(field_map.valid.any() for field_map in maps.values()):
        raise InputError(
            options.maps_dir,
            f"the maps of sub-{plan.label} have no vertex with an angle, and an eccentricity and "
            "weight above 0",
            "Check how they were exported.",
        )
    return maps, findings
