"""The driver: tables and starts from a model, blocks and tiles on a back end, curves back."""
