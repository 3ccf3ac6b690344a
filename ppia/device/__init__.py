"""The device's side of the protocol, shared by the agent and by the simulated devices of `ppia soak`."""
