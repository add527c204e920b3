"""Answers by other methods than the finite elements under test."""
