"""The design-based estimators of Zaman (2024). Direct, synthetic and composite use one occasion."""
