"""Run-off triangles, wide or long."""
