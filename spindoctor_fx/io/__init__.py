"""This package reads case files, and lays out and stores results."""
