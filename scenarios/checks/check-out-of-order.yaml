description: The report of a recloser's last reclosing arrives after that of its lockout
case: grid
faults:
  - {at_s: 1, branch: c3-c4}
seed: 3
scada: {jitter_s: 3}
grid: {power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
