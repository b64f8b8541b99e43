description: A fault before the evening peak, with a load profile and cold-load pickup
case: ieee33
faults:
  - {at_s: 54000, branch: 1-2, repair_s: 7200}
profile: ieee33-day.csv
cold_load: {factor: 1.8}
controller: {engine: search, select: load}
