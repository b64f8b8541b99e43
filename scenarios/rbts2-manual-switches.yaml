description: Two faults, manual switches and one repair crew
case: rbts2
faults:
  - {at_s: 1, branch: 12-13}
  - {at_s: 1, branch: 41-216}
controller: {select: load}
