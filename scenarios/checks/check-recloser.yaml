description: A temporary fault takes two shots of a recloser to clear
case: grid
faults:
  - {at_s: 1, branch: c2-c3, clears_after_trips: 2}
grid: {power_flow: sweep}
controller: {engine: search, select: load, compute_s: 0, trust_compute_s: false}
