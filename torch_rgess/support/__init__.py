"""What every other package stands on: devices, memory, randomness, ranks and serialising."""
