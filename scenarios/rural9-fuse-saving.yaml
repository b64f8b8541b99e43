description: A fast shot clears a temporary fault; a permanent one blows the fuse
case: rural9
faults:
  - {at_s: 1, branch: L1-L2, clears_after_trips: 1}
  - {at_s: 1000, branch: L1-L2}
