"""Patients whose truth is known: their nodes, trends and waveforms."""
