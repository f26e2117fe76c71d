"""What this installation runs on, and whether its devices are right."""
