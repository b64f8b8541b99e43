description: Neither tie can carry all the load beyond the fault
case: grid
faults:
  - {at_s: 1, branch: a2-a3}
grid: {load_scale: 1.25, power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
