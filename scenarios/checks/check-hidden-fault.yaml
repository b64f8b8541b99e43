description: A second fault strikes in the dark, and shows only when a tie closes onto it
case: grid
faults:
  - {at_s: 1, branch: a2-a3}
  - {at_s: 2, branch: a4-a5}
grid: {power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
