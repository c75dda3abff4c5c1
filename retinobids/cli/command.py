"""What all our commands share: a log, bounded threads, and an exit status for every ending."""

import atexit
import gc
import os
import re
import signal
import sys
from collections.abc import Callable, Sequence
from typing import TypeVar

from retinobids.core.errors import RetinobidsError
from retinobids.core.progress import log
from retinobids.execution.caches import use_writable_caches
from retinobids.execution.failures import RESUME, explain, stop_on_signals
from retinobids.execution.resources import single_thread_libraries

Request = TypeVar("Request")


def run_command(
    parse: Callable[[list[str]], Request],
    act: Callable[[Request], object],
    argv: Sequence[str] | None = None,
) -> int:
    """Call ``act(parse(argv))`` and return the exit status. Only ``-v`` shows a traceback.

    `act` should import NumPy and the rest itself: libraries read their thread counts and cache
    folders when they load, and ``--help`` should not wait for them.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    atexit.register(gc.freeze)  # Spares a search of every library's objects on the way out.
    try:
        with stop_on_signals(), single_thread_libraries():
            request = parse(words)
            use_writable_caches()
            verbose = any(re.fullmatch("-v+|--verbose", word) for word in words)
            return _logged(lambda: act(request), verbose)
    except RetinobidsError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt as stop:
        cause = getattr(stop, "signal", signal.SIGINT)
        print(f"Stopped by {cause.name}. {RESUME}", file=sys.stderr)
        return 128 + cause


def _logged(action: Callable[[], object], verbose: bool) -> int:
    from retinobids.cli.console import console_log

    with console_log(verbose):
        try:
            action()
            sys.stdout.flush()
        except BrokenPipeError:  # As in `retinobids ... --dry-run | head`.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 128 + signal.SIGPIPE
        except Exception as error:  # noqa: BLE001 (the last resort, which explains any fault)
            failure = explain(error, "retinobids")
            log.error("%s", failure)
            return failure.exit_status
    return 0
