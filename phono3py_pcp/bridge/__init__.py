"""The only code that touches the internals of phono3py and phonopy."""
