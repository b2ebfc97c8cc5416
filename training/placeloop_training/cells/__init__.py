"""Classifying cells by what they code (Sarmashghi et al. 2022, IEEE Access 10)."""
