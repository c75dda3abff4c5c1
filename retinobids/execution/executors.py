"""Where independent jobs run: in this process, in local workers, or on a Slurm cluster."""

from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from functools import partial
from typing import TypeVar

from retinobids.core.progress import log
from retinobids.execution.jobs import Job, Outcome, Result
from retinobids.execution.kept_results import KeptResults
from retinobids.execution.options import Executor
from retinobids.execution.processes import attempt_in_processes

Item = TypeVar("Item")


def run_jobs(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    executor: Executor,
    *,
    names: Sequence[str] | None = None,
    resume_key: str | None = None,
) -> list[Result]:
    """Return `function` of each item, in order, with one core for each job.

    Parameters
    ----------
    function
        A module's function, or a `partial` of one. It, the items and the results are pickled.
    names
        One for each item and all different, for progress and error messages.
    resume_key
        Text that changes whenever the results would. With it, results are kept in the output
        folder until all are in, so that a call after a failure or a kill does only the rest.

    Raises
    ------
    RetinobidsError
        That of the first job to fail, after all were tried; the others' are logged.
    """
    works = [partial(function, item) for item in items]
    names = names or [f"job {number + 1}" for number in range(len(works))]
    jobs = [Job(name, work, executor.output_dir) for name, work in zip(names, works, strict=True)]
    kept = KeptResults(executor.output_dir, resume_key)
    results = kept.load(names)
    if results:
        log.info("Reusing %d of %d results of an unfinished run", len(results), len(jobs))
    missing = [job for job in jobs if job.name not in results]
    errors = []
    with closing(attempt_jobs(missing, executor, workers=executor.nprocs)) as outcomes:
        for outcome in outcomes:
            if outcome.error is None:
                results[outcome.name] = outcome.result
                kept.add(outcome.name, outcome.result)
            else:
                errors.append(outcome.error)
    for error in errors[1:]:
        log.error("%s", error)
    if errors:
        raise errors[0]
    kept.discard()
    return [results[name] for name in names]


def attempt_jobs(
    jobs: Sequence[Job[Result]], executor: Executor, *, workers: int, cores_each: int = 1
) -> Generator[Outcome[Result], None, None]:
    """Yield each job's outcome as it ends. Closing the generator stops the jobs that remain.

    `workers` bounds the local processes, and `cores_each` is what a cluster job asks for.
    """
    if len({job.name for job in jobs}) != len(jobs):
        raise ValueError("jobs need different names")
    if executor.slurm is not None and jobs:
        from retinobids.execution.slurm import attempt_on_slurm

        outcomes = attempt_on_slurm(jobs, executor, executor.slurm, cores_each)
    elif min(workers, len(jobs)) > 1:
        outcomes = attempt_in_processes(jobs, workers)
    else:
        outcomes = (job.attempt() for job in jobs)
    with closing(outcomes):
        for done, outcome in enumerate(outcomes, 1):
            log.debug("%d of %d jobs ended", done, len(jobs), extra={"jobs": (done, len(jobs))})
            yield outcome
