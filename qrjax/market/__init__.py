"""The market that users hold: its tables, its file and its summary."""
