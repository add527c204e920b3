"""Neurons from SWC morphologies."""
