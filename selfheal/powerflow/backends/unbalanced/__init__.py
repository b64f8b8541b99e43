"""The compiled unbalanced power flow, in volts, amperes and siemens.

A node is one conductor at one bus. A unit is one phase of a load, a DER or a shunt, between two
nodes; it draws the current i(v) at the voltage v across it. Y holds the primitive admittance of
each line, transformer and source, and for each unit an admittance y near the slope of i(v).

1. detail.py gives every part of the case by phases, and tables.py puts that into arrays.
2. factors.py keeps Y = L D Lᵀ. Its pattern covers every branch, so any state can be solved, loops
   included. A switch or a tap changes few values, and only the columns that depend on them are
   computed again. Each is computed whole, so no result depends on the states before.
3. iteration.py solves Y V = I_source + Σ (y v - i(v)) as a fixed point in the units' currents.
4. controls.py moves the regulator or capacitor that would act first, and step 3 is repeated
   until none would. Every state starts from where they settle in the normal state.
5. faults.py gives the currents of short circuits, with the loads as impedances.
"""
