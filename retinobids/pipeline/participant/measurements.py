"""The measurements of a participant's areas."""

from retinobids.core.cortex import Hemi
from retinobids.records.participant import ParticipantResult
from retinobids.retinotopy.estimate import MapEstimate
from retinobids.retinotopy.measurements.hemisphere import MappedHemisphere, measure_hemisphere
from retinobids.retinotopy.measurements.reliability import Repeat
from retinobids.retinotopy.measurements.result import Measurements
from retinobids.retinotopy.measurements.settings import MeasurementSettings


def measure_participant(result: ParticipantResult, settings: MeasurementSettings) -> Measurements:
    """Return the tables of both hemispheres; they are empty without measured maps."""
    total = Measurements()
    if result.maps is not None:
        for hemi in result.areas:
            total += measure_hemisphere(_mapped(result, result.maps, hemi), settings)
    return total


def _mapped(result: ParticipantResult, estimate: MapEstimate, hemi: Hemi) -> MappedHemisphere:
    maps, areas = estimate.hemispheres[hemi], result.areas[hemi]
    return MappedHemisphere(
        cortex=result.cortices[hemi],
        field_map=maps.visual_field,
        delineation=areas.delineation,
        range_deg=estimate.eccentricity_range_deg,
        phase_encoded=estimate.method == "phase",
        snr=maps.extras.get("snr"),
        delay_s=maps.extras.get("delay"),
        prf_size_deg=maps.extras.get("size"),
        variance_explained=maps.extras.get("r2"),
        halves=tuple(map(Repeat, maps.halves or (), areas.halves or (None, None))),
        sessions={
            session: Repeat(field_map, areas.sessions.get(session))
            for session, field_map in maps.sessions.items()
        },
    )
