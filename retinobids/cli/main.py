"""The `retinobids` command."""

from collections.abc import Sequence

from retinobids.cli.command import run_command
from retinobids.cli.parser import parse
from retinobids.pipeline.options import Level, Options


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line (default: this process's) and return its exit status."""
    return run_command(parse, _run, argv)


def _run(request: tuple[Options, Level]) -> None:
    from retinobids.pipeline.levels import run

    run(*request)
