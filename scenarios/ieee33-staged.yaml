description: Fault 2-3 restored in stages, as the generators return, with no limit broken
case: ieee33
faults:
  - {at_s: 1, branch: 2-3}
controller: {engine: search, select: load}
