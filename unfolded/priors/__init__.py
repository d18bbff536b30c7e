"""What a receiver believes of the channel."""
