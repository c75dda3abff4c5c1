"""The figures and tables that pages are made of, with a module for each topic."""

__all__ = [
    "border_atlas",
    "distortion",
    "distortion_tables",
    "map_plates",
    "measurement_tables",
    "measurements",
    "protocol",
    "receptive_fields",
    "registration",
    "runs",
    "slices",
    "stimulus",
    "template",
    "template_errors",
    "value_table",
    "viewer",
]
