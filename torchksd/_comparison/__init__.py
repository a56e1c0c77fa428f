"""Which of several models predicts best, by how much, and where."""
