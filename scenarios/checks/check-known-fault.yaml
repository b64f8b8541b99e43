description: A line is faulted, and so is the bus at which a tie arrives
case: grid
faults:
  - {at_s: 1, branch: a2-a3}
  - {at_s: 1, bus: a5}
grid: {power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
