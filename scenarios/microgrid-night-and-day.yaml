description: The trunk is down for a night and a day, and a battery and PV carry a hospital
case: microgrid
faults:
  - {at_s: 68400, branch: ridge-ford, repair_s: 79200}
profile: microgrid-two-days.csv
cold_load: {factor: 1.6}
controller: {engine: search, select: load}
