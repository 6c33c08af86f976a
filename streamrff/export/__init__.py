"""Fitted models as ONNX graphs. The only importer of onnx."""
