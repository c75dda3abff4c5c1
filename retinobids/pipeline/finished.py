"""Finding participants who are up to date, so that no cluster job waits in the queue for them."""

from retinobids.core.errors import RetinobidsError
from retinobids.io.stored import load_participant
from retinobids.pipeline.jobs import Outcome
from retinobids.pipeline.options import Options
from retinobids.pipeline.planning import plan_participant
from retinobids.pipeline.provenance import describe_run, is_current
from retinobids.pipeline.settings import load_settings


def earlier_outcome(options: Options, label: str) -> Outcome | None:
    """Return the outcome of an earlier run whose results are still current, if there is one."""
    try:
        stored = load_participant(options.output_dir, label)
        plan = plan_participant(options, label)
        record = describe_run(plan, load_settings(options.config), options)
        if is_current(record, stored.provenance, stored.paths):
            return Outcome(stored.paths.subject, warnings=len(stored.quality["warnings"]))
    except (RetinobidsError, OSError):
        pass  # The participant's job meets the same fault, and reports it.
    return None
