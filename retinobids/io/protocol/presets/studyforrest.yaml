# studyforrest phase 2, session "localizer".
# Directions and the single wedge are from the dataset's task sidecars. The timing is from the
# authors' analysis, code/process_retmap in psychoinformatics-de/studyforrest-data-retinotopy.
# Neither states the start angle, or the ring's radii and scale.
defaults:
  period_s: 32
  onset_s: 4
  cycles: 5
runs:
  - match: {task: retmapccw}
    stimulus: wedge
    direction: ccw
  - match: {task: retmapclw}
    stimulus: wedge
    direction: cw
  - match: {task: retmapexp}
    stimulus: ring
    direction: expanding
  - match: {task: retmapcon}
    stimulus: ring
    direction: contracting
