"""The outputs that are made for other spaces and viewers, mostly from those written before."""

from pathlib import Path

from retinobids.core.cortex import Cortex
from retinobids.core.mesh import Mesh
from retinobids.core.progress import stage
from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.io.derivatives.portable.spaces import write_in_template, write_on_fsaverage
from retinobids.io.derivatives.portable.viewers import write_underlay
from retinobids.io.derivatives.writer import DerivativeWriter
from retinobids.io.inputs.bundled import read_fsaverage5
from retinobids.io.inputs.cortices import read_sphere
from retinobids.io.inputs.warps import read_lookup
from retinobids.pipeline.participant.provenance import source_uri
from retinobids.records.participant import ParticipantResult
from retinobids.surface.curvature import mean_curvature
from retinobids.surface.inflation import inflate
from retinobids.surface.resampling import SphereResampler
from retinobids.volume.ribbon import grid_around


def write_inflated(writer: DerivativeWriter, cortex: Cortex) -> None:
    """Write the surface that viewers show the maps on."""
    mesh = cortex.midthickness
    write_underlay(writer, cortex.hemi, Mesh(inflate(mesh), mesh.faces), mean_curvature(mesh))


def write_spaces(paths: ParticipantPaths, result: ParticipantResult, bids_dir: Path) -> None:
    """Carry the maps and labels under `paths` to the plan's standard spaces."""
    spaces = result.plan.spaces
    if (files := spaces.fsaverage_spheres) is not None:
        with stage("Resampling to fsaverage"):
            for hemi, cortex in result.cortices.items():
                write_on_fsaverage(paths, hemi, _resampler(cortex, files.get(hemi)))
    for warp in spaces.warps:
        with stage(f"Resampling to {warp.space}"):
            lookup = read_lookup(warp, result.grid or grid_around(result.cortices))
            write_in_template(paths, warp.space, lookup, source_uri(warp.transform, bids_dir))


def _resampler(cortex: Cortex, sphere_file: Path | None) -> SphereResampler:
    points = read_sphere(sphere_file) if sphere_file else read_fsaverage5()[cortex.hemi].sphere
    assert cortex.sphere is not None and points is not None
    return SphereResampler.between(Mesh(cortex.sphere, cortex.white.faces), points)
