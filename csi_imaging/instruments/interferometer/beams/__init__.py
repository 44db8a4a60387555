"""What each antenna and each pointing sees of the sky."""
