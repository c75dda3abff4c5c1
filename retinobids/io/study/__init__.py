"""What a study reads and publishes: participants.tsv, the cohort's tables, and maps to draw."""

__all__ = ["maps", "participants", "tables"]
