"""Results to pictures. Importing a module of this folder imports matplotlib, which is slow."""
