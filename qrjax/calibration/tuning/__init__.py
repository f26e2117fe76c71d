"""What `fit`, `anchor`, `build` and `stress` share: tuning an anchored market on its own paths."""
