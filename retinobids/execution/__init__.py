"""Jobs, processes, Slurm and resuming. Nothing here knows of retinotopy."""

__all__ = ["caches", "executors", "failures", "jobs", "options", "resources", "threads"]
