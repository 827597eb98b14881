"""Fit the statistical models and export them to ONNX. The only package that imports torch."""
