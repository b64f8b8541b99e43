description: Branch 2-19 cuts off one lateral, under the paper's policy
case: ieee33
faults:
  - {at_s: 1, branch: 2-19}
generators: {enter_v_min_pu: 0}
controller: {dg_support: assumed, live_transfer: open, engine: misocp}
