description: Branches 4-5 and 13-14 at once, under the paper's policy
case: ieee33
faults:
  - {at_s: 1, branch: 4-5}
  - {at_s: 1, branch: 13-14}
generators: {enter_v_min_pu: 0}
controller: {dg_support: assumed, live_transfer: open, engine: misocp}
