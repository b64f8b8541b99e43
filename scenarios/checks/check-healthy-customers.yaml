description: To shed a small healthy load would make room for a larger one that is out
case: grid
faults:
  - {at_s: 1, branch: a1-a2}
grid: {load_scale: 1.3, power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
