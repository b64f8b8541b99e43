description: A line is faulted, and the breaker locks out
case: grid
faults:
  - {at_s: 1, branch: a2-a3}
grid: {power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
