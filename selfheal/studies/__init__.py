"""The planning studies of one case: contingencies, protection, and where to automate."""
