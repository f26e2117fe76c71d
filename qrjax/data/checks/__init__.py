"""What is checked of every source, whichever reader it came through. Each check gives warnings."""
