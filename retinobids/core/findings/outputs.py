"""Reruns, selections, and files that the user changed."""
