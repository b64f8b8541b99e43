description: The switch that would isolate the fault will not move
case: grid
faults:
  - {at_s: 1, branch: a2-a3}
switching: {stuck: [a2-a3]}
grid: {power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
