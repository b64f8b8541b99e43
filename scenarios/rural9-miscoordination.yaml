description: After a transfer, the other feeder's breaker beats the fuse
case: rural9
faults:
  - {at_s: 1, branch: A1-A2}
  - {at_s: 1000, branch: L1-L2}
