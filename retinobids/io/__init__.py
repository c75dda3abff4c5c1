"""Everything that reads or writes a file."""

__all__ = ["config", "demo_dataset", "stimulus_files"]
