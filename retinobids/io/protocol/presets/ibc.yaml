# Individual Brain Charting (OpenNeuro ds002685). Timing and directions are from its events files.
# The wedge's width and the ring's scale are from retinotopy/protocol in
# individual-brain-charting/public_protocols. That gives the ring's radii only in pixels: its centre
# runs from 15 to 285.
defaults:
  period_s: 32
  onset_s: 0
  cycles: 10
  start_angle_deg: -90
  wedge_width_deg: 30
  scale: linear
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
