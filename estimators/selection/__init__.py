"""Tests for an endogenous dummy and for sample selection: chapter 2 of the thesis."""
