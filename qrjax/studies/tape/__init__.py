"""A strategy's would-be orders on a tape that does not react: a real one, or a simulated one."""
