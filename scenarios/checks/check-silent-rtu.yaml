description: The RTU of the switch that would isolate the fault is out for three hours
case: grid
faults:
  - {at_s: 1, branch: a2-a3}
scada:
  outages: [{switch: a2-a3, to_s: 10800}]
grid: {power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
