"""This package meshes neurons from SWC morphologies."""
