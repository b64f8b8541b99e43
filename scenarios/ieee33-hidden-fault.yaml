description: Indicators show one fault; a tie closes onto a second behind it
case: ieee33
faults:
  - {at_s: 1, branch: 2-19}
  - {at_s: 1, branch: 19-20}
scada: {location: indicators}
controller: {engine: search, select: load}
