description: The first command to each switch that is needed is lost
case: grid
faults:
  - {at_s: 1, branch: a2-a3}
seed: 3807
scada: {loss: 0.3}
grid: {power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
