"""One reader or writer for each file format. Nothing here knows where files lie."""

__all__ = [
    "apertures",
    "archives",
    "atomic",
    "checksums",
    "files",
    "images",
    "labels",
    "limits",
    "models",
    "sequences",
    "surfaces",
    "tables",
    "transforms",
    "variables",
    "workbench",
    "writers",
    "yaml_file",
]
