"""pandapower networks. Their tables are read as data, and pandapower itself is never imported."""
