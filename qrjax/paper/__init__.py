"""What only the paper's model needs: its feedback's fits, its case study and the authors' files."""
