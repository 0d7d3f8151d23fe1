"""What a user states, and the same as graphs: the SDE, its jumps, contracts, and the time grid."""
