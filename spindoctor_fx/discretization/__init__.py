"""From a mesh to finite-element operators, and from an accuracy to a mesh that fits."""
