"""Small host-side services that every layer may use: files, progress, workers."""
