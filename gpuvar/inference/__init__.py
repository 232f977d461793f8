"""What can be asked of any fitted model, on encoded matrices."""
