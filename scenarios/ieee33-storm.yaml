description: Five faults in ten minutes, from an outage log, with two crews
case: ieee33
faults: ieee33-storm.csv
crews: {count: 2}
controller: {engine: search, select: load}
