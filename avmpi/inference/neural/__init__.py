"""The neural method: networks that were trained on simulated patients. See docs/neural.md."""
