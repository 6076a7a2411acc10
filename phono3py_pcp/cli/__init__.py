"""Arguments and printing, no physics."""
