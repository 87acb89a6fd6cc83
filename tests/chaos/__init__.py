"""Many pipelining clients with self-checking values, while nodes die, freeze, fail over and reshard."""
