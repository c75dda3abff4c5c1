"""Finding and reading the dataset, other programs' derivatives and bundled files."""

__all__ = [
    "bundled",
    "cortices",
    "dataset",
    "entities",
    "fieldmap_metadata",
    "fieldmaps",
    "filters",
    "fmriprep",
    "freesurfer",
    "runs",
    "validation",
    "warps",
]
