"""Retinotopic maps and visual areas from BIDS datasets. The Python API is `retinobids.api`."""

from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

try:
    __version__ = version("retinobids")
except PackageNotFoundError:  # run.py in a checkout that was never installed
    __version__ = (Path(__file__).parents[1] / "version").read_text().strip()
