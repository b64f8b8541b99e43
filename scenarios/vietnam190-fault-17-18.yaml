description: Branch 17-18 on the longest feeder, under the paper's policy
case: vietnam190
faults:
  - {at_s: 1, branch: 17-18}
generators: {enter_v_min_pu: 0}
controller: {dg_support: assumed, live_transfer: open}
