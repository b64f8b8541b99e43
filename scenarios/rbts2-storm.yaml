description: Ten faults in half an hour, and four crews that must travel
case: rbts2
faults:
- {at_s: 60, branch: 12-203, repair_s: 21600}
- {at_s: 60, branch: 21-108, repair_s: 28800}
- {at_s: 60, branch: 1-31, repair_s: 18000}
- {at_s: 60, branch: 1-41, repair_s: 3600}
- {at_s: 60, branch: 13-205, repair_s: 2700}
- {at_s: 300, branch: 11-201, repair_s: 1800}
- {at_s: 600, branch: 22-109, repair_s: 14400}
- {at_s: 900, branch: 14-207, repair_s: 3600}
- {at_s: 1200, branch: 11-202, repair_s: 10800}
- {at_s: 1800, branch: 12-204, repair_s: 1800}
crews: {count: 2, switching: 2, speed_kmh: 15, depot: "1"}
grid: {power_flow: sweep}
controller: {engine: search, select: load, compute_s: 1}
