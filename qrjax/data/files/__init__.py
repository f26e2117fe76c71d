"""From bytes to columns: finding files, decompressing them, and parsing their cells."""
