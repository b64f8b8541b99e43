description: Branches 11-12 and 172-173 at once, under the paper's policy
case: vietnam190
faults:
  - {at_s: 1, branch: 11-12}
  - {at_s: 1, branch: 172-173}
generators: {enter_v_min_pu: 0}
controller: {dg_support: assumed, live_transfer: open}
