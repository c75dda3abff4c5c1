"""Finding a participant in a FreeSurfer subjects folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from retinobids.core.cortex import FREESURFER_HEMIS, HEMIS, Hemi
from retinobids.core.errors import InputError, MissingInputError
from retinobids.io.formats.files import has_content, require_file
from retinobids.records.sources import HemisphereFiles, SurfaceSource

# Since FreeSurfer 7 lh.pial is a link to one of the others, and copying often breaks it.
_PIAL_NAMES = ("pial", "pial.T2", "pial.FLAIR", "pial.T1")
_SYMMETRIC_SPHERE = "lh.fsaverage_sym.sphere.reg"


def subjects_folders(bids_dir: Path, given: Path | None, fmriprep_dir: Path | None) -> list[Path]:
    """Return the subjects folders to look in, in order of preference."""
    if given:
        return [given]
    folders = [bids_dir / "derivatives" / "freesurfer"]
    if fmriprep_dir:
        # Up to version 20, fMRIPrep wrote FreeSurfer's folder beside its own.
        folders += [fmriprep_dir / "sourcedata" / "freesurfer", fmriprep_dir.parent / "freesurfer"]
    return [folder for folder in dict.fromkeys(folders) if folder.is_dir()]


def find_subject(folders: Sequence[Path], label: str, sessions: Sequence[str]) -> Path | None:
    """Return a participant's folder: ``sub-01``, ``01``, or that of one session."""
    for folder in folders:
        if folder.name in (f"sub-{label}", label) and (folder / "surf").is_dir():
            return folder
        for name in (f"sub-{label}", label):
            if (folder / name).is_dir():
                return folder / name
        found = sorted(path for path in folder.glob(f"sub-{label}_ses-*") if path.is_dir())
        found = [path for path in found if path.name.split("_ses-")[1] in sessions] or found
        if len(found) > 1:
            raise InputError(
                folder,
                f"sub-{label} has several reconstructions: {', '.join(p.name for p in found)}",
                f"Choose a session with --session-label, or link one of them as sub-{label}.",
            )
        if found:
            return found[0]
    return None


def find_surfaces(subject: Path, *, needs_pial: bool = True) -> SurfaceSource:
    """Return the files of a FreeSurfer subject. Only the white and pial surfaces must exist."""
    hemispheres = {}
    for hemi in HEMIS:
        prefix = subject / "surf" / FREESURFER_HEMIS[hemi]
        # A right hemisphere is registered to fsaverage_sym as the left one of a mirrored head.
        mirrored = subject if hemi == "L" else subject / "xhemi"
        pial = _first(prefix, _PIAL_NAMES)
        hemispheres[hemi] = HemisphereFiles(
            white=_first(prefix, ("white",)) or _missing(prefix, "white"),
            pial=pial or (_missing(prefix, "pial") if needs_pial else None),
            sphere=_first(prefix, ("sphere.reg",)) or _unfetched(Path(f"{prefix}.sphere.reg")),
            sphere_sym=_existing(mirrored / "surf" / _SYMMETRIC_SPHERE),
        )
    volumes = (_existing(subject / "mri" / name) for name in ("orig.mgz", "T1.mgz"))
    return SurfaceSource("freesurfer", subject, hemispheres, orig=next(filter(None, volumes), None))


def _existing(path: Path) -> Path | None:
    return path if has_content(path) else None


def _first(prefix: Path, names: Sequence[str]) -> Path | None:
    paths = (Path(f"{prefix}.{name}{end}") for name in names for end in ("", ".gii", ".surf.gii"))
    # An archive unpacked on Windows has, in place of a link, a few bytes of text or none.
    return next(
        (path for path in paths if path.exists() and path.stat().st_size > 32 and _existing(path)),
        None,
    )


def _unfetched(path: Path) -> Path | None:
    # Kept, so that loading can tell the user why there is no registration.
    return path if os.path.lexists(path) else None


def _missing(prefix: Path, name: str) -> Path:
    path = Path(f"{prefix}.{name}")
    if os.path.lexists(path):
        return require_file(path)
    raise MissingInputError(
        path,
        "there is no such surface",
        "Let recon-all finish, or name another subjects folder with --fs-subjects-dir.",
    )


def find_template_spheres(folders: Sequence[Path], space: str) -> dict[Hemi, Path]:
    """Return the spheres of an fsaverage mesh, or of a finer one, whose first vertices they are."""
    for name in dict.fromkeys((space, "fsaverage")):
        for folder in folders:
            found = {
                hemi: path
                for hemi in HEMIS
                if (
                    path := _first(
                        folder / name / "surf" / FREESURFER_HEMIS[hemi], ("sphere.reg", "sphere")
                    )
                )
            }
            if len(found) == len(HEMIS):
                return found
    return {}
