"""The spectrum of each wedge or ring run, and whether it peaks where the protocol says."""

from dataclasses import replace

from retinobids.pipeline.plan import Plan
from retinobids.pipeline.prepared import PreparedRuns
from retinobids.pipeline.threads import thread_map
from retinobids.retinotopy.checks.period import measured_periods_s, period_finding, run_spectrum
from retinobids.retinotopy.estimate import MapEstimate, RunSpectrum
from retinobids.retinotopy.stimulus import sweeps_of


def with_spectra(
    estimate: MapEstimate, plan: Plan, prepared: PreparedRuns, *, delay_s: float, nprocs: int
) -> MapEstimate:
    """Add the spectra, and one warning for each stated period that the data contradict."""
    sweeps = [sweeps_of(run.stimulus) for run in plan.runs]
    periodic = [index for index, blocks in enumerate(sweeps) if blocks]

    def examine(index: int) -> tuple[RunSpectrum, list[float | None]]:
        series, blocks = prepared.series(index), sweeps[index]
        spectrum = run_spectrum(plan.runs[index].name, series, blocks)
        return spectrum, measured_periods_s(series, blocks, delay_s=delay_s)

    examined = thread_map(examine, periodic, nprocs)
    wrong: dict[float, dict[str, float]] = {}
    for index, (spectrum, periods_s) in zip(periodic, examined, strict=True):
        for block, measured_s in zip(sweeps[index], periods_s, strict=True):
            if measured_s is not None:
                wrong.setdefault(block.period_s, {})[spectrum.name] = measured_s
    findings = [period_finding(stated_s, by_run) for stated_s, by_run in wrong.items()]
    spectra = tuple(spectrum for spectrum, _ in examined)
    return replace(estimate, spectra=spectra, findings=(*findings, *estimate.findings))
