"""CPU time and size of a participant's measurements and report, beside the analysis's time.

python benchmarks/report.py BIDS_DIR [LABEL]
"""

import argparse
import tempfile
import time
from pathlib import Path

from retinobids.io.derivatives.names import ParticipantPaths
from retinobids.pipeline.options import Options
from retinobids.pipeline.participant.analysis import analyse_participant
from retinobids.pipeline.participant.measurements import measure_participant
from retinobids.pipeline.planning.participant import plan_participant
from retinobids.records.settings import Settings


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bids_dir", type=Path)
    parser.add_argument("label", nargs="?", default="01")
    arguments, settings = parser.parse_args(), Settings()
    with tempfile.TemporaryDirectory() as folder:
        options = Options(bids_dir=arguments.bids_dir, output_dir=Path(folder))
        paths = ParticipantPaths(options.output_dir, arguments.label)
        start = time.process_time()
        result = analyse_participant(plan_participant(options, paths.label), settings)
        analysed = time.process_time()
        measurements = measure_participant(result, settings.measurements)
        measured = time.process_time()
        # Importing matplotlib is part of what the report costs.
        from retinobids.pipeline.participant.outputs import write_participant_report

        write_participant_report(paths, result, measurements, settings)
        print("| Analysis | Measurements | Report and picture | Page |\n|---|---|---|---|")
        print(
            f"| {analysed - start:.1f} s | {measured - analysed:.1f} s | "
            f"{time.process_time() - measured:.1f} s | {paths.report.stat().st_size / 1e6:.1f} MB |"
        )


if __name__ == "__main__":
    main()
