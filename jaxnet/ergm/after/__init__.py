"""What one does with a one-wave fit."""
