//! Runs Slotwise clusters on Kubernetes, or on one machine.
