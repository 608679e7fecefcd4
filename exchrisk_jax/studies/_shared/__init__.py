"""What several studies share: inputs, rows of measures, and simulation."""
