"""The model folder, ONNX Runtime sessions and sampling."""
