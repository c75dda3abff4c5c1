"""The files at the root of the output, which make it a BIDS derivative dataset."""

from pathlib import Path

from retinobids import __version__
from retinobids.core.errors import CannotCreateError
from retinobids.io.derivatives.names import FORMAT_VERSION
from retinobids.io.derivatives.stored import require_readable_format
from retinobids.io.formats.atomic import exclusive
from retinobids.io.formats.files import read_json, read_text
from retinobids.io.formats.writers import write_json, write_text

BIDS_VERSION = "1.11.0"
# BIDS has no names yet for these.
IGNORED = (
    *("*.html", "figures", "group", "logs", "freesurfer"),
    *("*_statmap.*", "*_flat.*", "*_morph.*", "*_borders.*", "*_metrics.*"),
    *("*_midthickness.*", "*_sphere.*", "*hemi-*_probseg.*"),
)
README = """Retinotopic maps and visual areas, made by retinobids.

Open sub-<label>.html or group.html first: each begins with a verdict and any warnings.
Polar angle is in degrees, 0 at the right horizontal meridian and 90 straight up. Eccentricity is
in degrees. NaN marks cortex without an estimate. Coordinates are the T1w's scanner RAS, in mm.
Each file's JSON sidecar says more.
"""


def write_description(output_dir: Path, bids_dir: Path | None = None) -> None:
    """Describe the output, keeping what the user added; refuse another program's folder."""
    path, ignore = output_dir / "dataset_description.json", output_dir / ".bidsignore"
    with exclusive(output_dir, "description"):
        old = read_json(path) if path.is_file() else {}
        if old and "retinobids" not in str(old.get("GeneratedBy")):
            fault = f"already holds another dataset, {old.get('Name', 'with no name')!r}"
            remedy = f"Give retinobids its own folder, such as {output_dir / 'retinobids'}."
            raise CannotCreateError(output_dir, fault, remedy)
        require_readable_format(path, old.get("FormatVersion", FORMAT_VERSION))
        new = {"Name": "retinobids", **old, "BIDSVersion": BIDS_VERSION}
        new |= {"DatasetType": "derivative", "FormatVersion": FORMAT_VERSION}
        new["GeneratedBy"] = [{"Name": "retinobids", "Version": __version__}]
        if bids_dir is not None:
            uri = bids_dir.resolve().as_uri()
            new |= {"SourceDatasets": [{"URL": uri}], "DatasetLinks": {"raw": uri}}
        if new != old:
            write_json(path, new)
        lines = read_text(ignore).splitlines() if ignore.is_file() else []
        if missing := [pattern for pattern in IGNORED if pattern not in lines]:
            write_text(ignore, "\n".join([*lines, *missing]) + "\n")
        if not any(output_dir.glob("README*")):
            write_text(output_dir / "README", README)
