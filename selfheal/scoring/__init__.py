"""The test bench for controllers: acceptance checks, and one score over a suite of runs."""
