description: A fault on bus 5, under the paper's policy
case: ieee33
faults:
  - {at_s: 1, bus: 5}
generators: {enter_v_min_pu: 0}
controller: {dg_support: assumed, live_transfer: open, engine: misocp}
