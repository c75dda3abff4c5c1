"""The sections about the scans: their protocol, registration and distortion."""

from retinobids.records.participant import ParticipantResult
from retinobids.records.plan import Plan
from retinobids.report.figures.distortion import shift_plates, summary_plates
from retinobids.report.figures.distortion_tables import detail_tables, figure_table
from retinobids.report.figures.map_plates import FlatMaps
from retinobids.report.figures.protocol import ShownRun, describe_block, protocol_plate
from retinobids.report.figures.slices import outline_plate, surface_plate
from retinobids.report.page import Cell, PageBlock, Table, number

REGISTRATION_CAPTION = (
    "The white surface on the mean functional image, with the coil's shading removed. The line "
    "should follow the edge between the darker white matter and the brighter cortex. If it is "
    "shifted everywhere, registration has failed; if only in places, the image is distorted. Black "
    "parts lie outside the slices."
)


def protocol_blocks(result: ParticipantResult) -> list[PageBlock]:
    plan = result.plan
    if not plan.runs:
        return []
    motion_mm = {run.name: run.framewise_displacement_mm.mean() for run in result.motion}
    rows = [
        [
            number(position),
            Cell(run.name),
            Cell(" with ".join(map(describe_block, run.stimulus))),
            Cell(str(run.metadata.get("TaskDescription", ""))[:500]),
            number(run.shape[-1]),
            number(run.repetition_time_s, 3),
            number(motion_mm.get(run.name), 2),
        ]
        for position, run in enumerate(plan.runs, start=1)
    ]
    headers = ["#", "Run", "Stimulus", "Task description", "Volumes", "TR\ns", "Mean motion\nmm"]
    caption = "Angles count anticlockwise from the right horizontal meridian: 90° is straight up."
    return [_stimuli(plan), Table("Runs", caption, headers, rows).without_empty_columns()]


def _stimuli(plan: Plan) -> PageBlock:
    return protocol_plate(
        [
            ShownRun(run.name, run.stimulus, run.shape[-1] * run.repetition_time_s)
            for run in plan.runs
        ]
    )


def registration_blocks(result: ParticipantResult) -> list[PageBlock]:
    blocks: list[PageBlock] = []
    if result.plan.surfaces is None and result.t1w is not None:
        blocks.append(surface_plate(result.t1w, result.cortices))
    if result.reference is not None:
        title = "Functional image against anatomy"
        blocks.append(
            outline_plate(result.reference, result.cortices, title, REGISTRATION_CAPTION, even=True)
        )
    return blocks


def distortion_blocks(result: ParticipantResult, maps: FlatMaps) -> list[PageBlock]:
    if result.distortion is None:
        return []
    summary = result.distortion.summary
    return [
        figure_table({f"sub-{result.plan.label}": summary}),
        *shift_plates(result.distortion, maps.views),
        *summary_plates(summary),
        *detail_tables(summary),
    ]
