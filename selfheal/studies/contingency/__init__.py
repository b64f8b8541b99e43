"""The N-1 study: each branch is faulted in turn, and restored as well as the limits allow."""
