"""What the kernels are built from: compilation settings and vector arithmetic."""
