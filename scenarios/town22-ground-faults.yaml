description: A three-phase case. One pole of a fuse blows, and later a ground relay trips the feeder
case: town22
faults:
  - {at_s: 1, branch: to_mill2, type: line-to-ground, phases: a}
  - {at_s: 20000, branch: to_n1, type: line-to-ground, phases: c, resistance_ohm: 12}
