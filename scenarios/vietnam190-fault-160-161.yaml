description: Branch 160-161 on a short feeder, under the paper's policy
case: vietnam190
faults:
  - {at_s: 1, branch: 160-161}
generators: {enter_v_min_pu: 0}
controller: {dg_support: assumed, live_transfer: open}
