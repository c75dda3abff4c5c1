# Individual Brain Charting (OpenNeuro ds002685). Everything here is from its events files.
# They place the ring only as foveal, middle or peripheral, so its radii and scale are not given.
defaults:
  period_s: 32
  onset_s: 0
  cycles: 10
  start_angle_deg: -90
runs:
  - match: {task: WedgeAnti}
    stimulus: wedge
    direction: ccw
  - match: {task: WedgeClock}
    stimulus: wedge
    direction: cw
  - match: {task: ExpRing}
    stimulus: ring
    direction: expanding
  - match: {task: ContRing}
    stimulus: ring
    direction: contracting
